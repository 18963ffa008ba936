// SPDX-License-Identifier: GPL-2.0

#include <drm/drm_gpuvm.h>
#include <linux/io.h>
#include <linux/mutex.h>
#include <linux/pid.h>

pid_t csf_helper_pid_nr(struct pid *pid)
{
	return pid_nr(pid);
}

phys_addr_t csf_helper_virt_to_phys(const void *address)
{
	return virt_to_phys(address);
}

/* Returns the mapping that an unmap or remap step changes, and the range that goes. */
struct drm_gpuva *csf_helper_gpuva_op_unmapped(struct drm_gpuva_op *op, u64 *start, u64 *size)
{
	if (op->op == DRM_GPUVA_OP_REMAP) {
		drm_gpuva_op_remap_to_unmap_range(&op->remap, start, size);
		return op->remap.unmap->va;
	}
	*start = op->unmap.va->va.addr;
	*size = op->unmap.va->va.range;
	return op->unmap.va;
}

bool csf_helper_mutex_is_held_by_current(struct mutex *lock)
{
#ifdef CONFIG_PREEMPT_RT
	return rt_mutex_owner(&lock->rtmutex) == current;
#else
	/* The lowest three bits of the owner are flags. */
	return (atomic_long_read(&lock->owner) & ~7L) == (long)current;
#endif
}
