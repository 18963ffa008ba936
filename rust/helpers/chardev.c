// SPDX-License-Identifier: GPL-2.0

#include <linux/anon_inodes.h>
#include <linux/mman.h>

bool csf_helper_is_map_fixed(unsigned long flags)
{
	return flags & MAP_FIXED;
}
