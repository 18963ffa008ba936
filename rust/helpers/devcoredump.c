// SPDX-License-Identifier: GPL-2.0

#include <linux/devcoredump.h>

void csf_helper_dev_coredumpv(struct device *dev, void *data, size_t length)
{
	dev_coredumpv(dev, data, length, GFP_KERNEL);
}

void csf_helper_dev_coredump_put(struct device *dev)
{
	dev_coredump_put(dev);
}
