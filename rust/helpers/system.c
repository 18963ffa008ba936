// SPDX-License-Identifier: GPL-2.0

#include <linux/timekeeping.h>
#include <linux/utsname.h>

const char *csf_helper_running_release(void)
{
	return init_utsname()->release;
}
