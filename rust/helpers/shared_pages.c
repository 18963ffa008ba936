// SPDX-License-Identifier: GPL-2.0

#include <linux/mm.h>

void csf_helper_get_page(struct page *page)
{
	get_page(page);
}

void *csf_helper_lowmem_page_address(const struct page *page)
{
	return lowmem_page_address(page);
}
