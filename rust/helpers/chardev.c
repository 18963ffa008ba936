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
struct csf_button {
	struct device_attribute attribute;
	struct attribute *attributes[2];
	struct attribute_group group;
	const struct attribute_group *groups[2];
	void (*press)(struct miscdevice *misc);
};

static ssize_t csf_button_store(struct device *dev, struct device_attribute *attribute,
				const char *text, size_t length)
{
	container_of(attribute, struct csf_button, attribute)->press(dev_get_drvdata(dev));
	return length;
}

void csf_helper_button_init(struct csf_button *button, const char *name,
			    void (*press)(struct miscdevice *misc))
{
	*button = (struct csf_button) {
		.attribute.attr = { .name = name, .mode = 0200 },
		.attribute.store = csf_button_store,
		.attributes = { &button->attribute.attr },
		.group.attrs = button->attributes,
		.groups = { &button->group },
		.press = press,
	};
	sysfs_attr_init(&button->attribute.attr);
}
