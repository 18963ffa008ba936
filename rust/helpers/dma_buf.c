// SPDX-License-Identifier: GPL-2.0

#include <linux/dma-buf.h>
#include <linux/dma-resv.h>
#include <linux/irqflags.h>
#include <linux/mm.h>

void csf_helper_dma_buf_lock(struct dma_buf *buffer)
{
	dma_resv_lock(buffer->resv, NULL);
}

void csf_helper_dma_buf_unlock(struct dma_buf *buffer)
{
	dma_resv_unlock(buffer->resv);
}

bool csf_helper_dma_buf_is_writable(struct dma_buf *buffer)
{
	return buffer->file->f_mode & FMODE_WRITE;
}

/* Asks the MMU, since a module cannot reach the kernel's page tables. */
bool csf_helper_is_mapped_cached(const void *address)
{
	unsigned long flags;
	u64 par;

	local_irq_save(flags);
	asm volatile("at s1e1r, %0" : : "r" (address));
	isb();
	par = read_sysreg_par();
	local_irq_restore(flags);

	return !(par & SYS_PAR_EL1_F) && par >> 56 != MAIR_ATTR_NORMAL_NC;
}

void csf_helper_vma_set_pfnmap(struct vm_area_struct *vma, bool cached)
{
	vm_flags_set(vma, VM_PFNMAP | VM_DONTEXPAND | VM_DONTDUMP);
	if (!cached)
		vma->vm_page_prot = pgprot_writecombine(vma->vm_page_prot);
}
