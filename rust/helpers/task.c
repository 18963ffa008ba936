// SPDX-License-Identifier: GPL-2.0

#include <linux/sched.h>

void csf_helper_current_process_name(char (*name)[TASK_COMM_LEN])
{
	get_task_comm(*name, current->group_leader);
}
