// SPDX-License-Identifier: GPL-2.0

#include <drm/drm_gpuvm.h>
#include <linux/io.h>
#include <linux/mutex.h>
#include <linux/pid.h>
#include <linux/sched/clock.h>

pid_t csf_helper_pid_nr(struct pid *pid)
{
	return pid_nr(pid);
}

/* Leaves the name as it is if the process has gone. */
void csf_helper_pid_name(struct pid *pid, enum pid_type type, char (*name)[TASK_COMM_LEN])
{
	struct task_struct *task;

	guard(rcu)();
	task = pid_task(pid, type);
	if (task)
		get_task_comm(*name, task);
}

struct pid *csf_helper_task_tgid(struct task_struct *task)
{
	return task_tgid(task);
}

/* Returns how long ago a sleeping task last ran, or a negative number if that is not known. */
s64 csf_helper_task_asleep_ns(struct task_struct *task)
{
	u64 ran = READ_ONCE(task->se.exec_start);

	/* Where interrupts or stolen time are accounted, the clock of exec_start falls behind. */
#if defined(CONFIG_SCHED_INFO)
	ran = max_t(u64, ran, READ_ONCE(task->sched_info.last_arrival));
#elif defined(CONFIG_IRQ_TIME_ACCOUNTING) || defined(CONFIG_PARAVIRT_TIME_ACCOUNTING)
	return -1;
#endif
	return max_t(s64, local_clock() - ran, 0);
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
