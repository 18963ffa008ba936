// SPDX-License-Identifier: GPL-2.0

#include <drm/gpu_scheduler.h>
#include <linux/device.h>
#include <linux/dma-direct.h>
#include <linux/iommu.h>
#include <linux/kprobes.h>
#include <linux/notifier.h>
#include <linux/platform_device.h>
#include <linux/pm_runtime.h>
#include <linux/suspend.h>
#include <linux/tracepoint.h>

void csf_helper_device_lock(struct device *dev)
{
	device_lock(dev);
}

void csf_helper_device_unlock(struct device *dev)
{
	device_unlock(dev);
}

static bool is_panthor(const struct device_driver *driver)
{
	return driver && !strcmp(driver->name, "panthor");
}

static int note_panthor(struct device_driver *driver, void *found)
{
	if (!is_panthor(driver))
		return 0;
	*(const void **)found = driver;
	return 1;
}

/* The driver may go at any time, so the result is only good for comparing. */
const void *csf_helper_find_panthor(void)
{
	const void *found = NULL;

	bus_for_each_drv(&platform_bus_type, NULL, &found, note_panthor);
	return found;
}

bool csf_helper_has_driver(struct device *dev, const void *driver)
{
	return driver && READ_ONCE(dev->driver) == driver;
}

/* The device must be locked. This also knows a driver that has left the bus's list. */
bool csf_helper_is_driven_by_panthor(struct device *dev)
{
	return is_panthor(dev->driver);
}

bool csf_helper_iommu_translates(struct device *dev)
{
	struct iommu_domain *domain;

	if (!device_iommu_mapped(dev))
		return false;
	domain = iommu_get_domain_for_dev(dev);
	return !domain || domain->type != IOMMU_DOMAIN_IDENTITY;
}

/* Gives an address that is in no RAM for one that dma-ranges does not cover. */
phys_addr_t csf_helper_dma_to_phys(struct device *dev, dma_addr_t address)
{
	return dma_to_phys(dev, address);
}

int csf_helper_pm_runtime_get_if_active(struct device *dev)
{
	return pm_runtime_get_if_active(dev);
}

/* Unlike pm_runtime_put_autosuspend(), this does not count as activity. */
void csf_helper_pm_runtime_put_unused(struct device *dev)
{
	__pm_runtime_put_autosuspend(dev);
}

bool csf_helper_pm_runtime_suspended(struct device *dev)
{
	return pm_runtime_suspended(dev);
}

int csf_helper_register_pm_notifier(struct notifier_block *block)
{
	return register_pm_notifier(block);
}

void csf_helper_unregister_pm_notifier(struct notifier_block *block)
{
	unregister_pm_notifier(block);
}

#ifdef CONFIG_KRETPROBES
struct kretprobe *csf_helper_get_kretprobe(struct kretprobe_instance *instance)
{
	return get_kretprobe(instance);
}

unsigned long csf_helper_regs_get_kernel_argument(struct pt_regs *regs, unsigned int n)
{
	return regs_get_kernel_argument(regs, n);
}

unsigned long csf_helper_regs_return_value(struct pt_regs *regs)
{
	return regs_return_value(regs);
}
#endif

#ifdef CONFIG_TRACEPOINTS
struct tracepoint *csf_helper_tracepoint_ptr_deref(tracepoint_ptr_t *pointer)
{
	return tracepoint_ptr_deref(pointer);
}

void csf_helper_tracepoint_synchronize_unregister(void)
{
	tracepoint_synchronize_unregister();
}
#endif
