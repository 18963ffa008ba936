// SPDX-License-Identifier: GPL-2.0

#include <linux/anon_inodes.h>
#include <linux/device.h>
#include <linux/miscdevice.h>
#include <linux/mman.h>

bool csf_helper_is_map_fixed(unsigned long flags)
{
	return flags & MAP_FIXED;
}

/* A file in a misc device's directory, which root can only write to. */
struct csf_sysfs_file {
	struct device_attribute attribute;
	struct attribute *attributes[2];
	struct attribute_group group;
	const struct attribute_group *groups[2];
	void (*written)(struct miscdevice *misc);
};

static ssize_t csf_sysfs_file_store(struct device *dev, struct device_attribute *attribute,
				    const char *text, size_t length)
{
	container_of(attribute, struct csf_sysfs_file, attribute)->written(dev_get_drvdata(dev));
	return length;
}

void csf_helper_sysfs_file_init(struct csf_sysfs_file *file, const char *name,
				void (*written)(struct miscdevice *misc))
{
	*file = (struct csf_sysfs_file) {
		.attribute.attr = { .name = name, .mode = 0200 },
		.attribute.store = csf_sysfs_file_store,
		.attributes = { &file->attribute.attr },
		.group.attrs = file->attributes,
		.groups = { &file->group },
		.written = written,
	};
	sysfs_attr_init(&file->attribute.attr);
}
