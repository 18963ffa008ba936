// SPDX-License-Identifier: GPL-2.0

#include <asm/asm-extable.h>
#include <linux/cache.h>
#include <linux/mm.h>
#include <linux/uaccess.h>

const void *csf_helper_ram_address(phys_addr_t address)
{
	unsigned long pfn = PHYS_PFN(address);

	if (!pfn_valid(pfn) || !pfn_is_map_memory(pfn))
		return NULL;
	return phys_to_virt(address);
}

/* Unlike the DMA API, this needs no mapping and survives an unmapped page. */
void csf_helper_clean_and_invalidate(const void *start, size_t size)
{
	unsigned long line = ALIGN_DOWN((unsigned long)start, L1_CACHE_BYTES);

	pagefault_disable();
	for (; line < (unsigned long)start + size; line += L1_CACHE_BYTES)
		asm volatile("1:	dc	civac, %0\n"
			     "2:\n"
			     _ASM_EXTABLE_KACCESS(1b, 2b)
			     : : "r" (line) : "memory");
	pagefault_enable();
	dsb(sy);
}
