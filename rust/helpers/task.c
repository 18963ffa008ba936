// SPDX-License-Identifier: GPL-2.0

#include <linux/pid.h>
#include <linux/sched.h>

pid_t csf_helper_current_tgid(void)
{
	return task_tgid_nr(current);
}

void csf_helper_current_process_name(char (*name)[TASK_COMM_LEN])
{
	get_task_comm(*name, current->group_leader);
}
