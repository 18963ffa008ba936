// SPDX-License-Identifier: GPL-2.0

#include <linux/io.h>
#include <linux/pid.h>

pid_t csf_helper_pid_nr(struct pid *pid)
{
	return pid_nr(pid);
}

phys_addr_t csf_helper_virt_to_phys(const void *address)
{
	return virt_to_phys(address);
}
