// SPDX-License-Identifier: GPL-2.0

#include <linux/workqueue.h>

struct workqueue_struct *csf_helper_alloc_workqueue(const char *name,
						    unsigned int flags)
{
	return alloc_workqueue("%s", flags, 0, name);
}

void csf_helper_init_delayed_work(struct delayed_work *dwork, work_func_t func,
				  const char *name, struct lock_class_key *key)
{
	INIT_DELAYED_WORK(dwork, func);
	/* The macro would give all work items the lock class of this one call site. */
	lockdep_init_map(&dwork->work.lockdep_map, name, key, 0);
}
