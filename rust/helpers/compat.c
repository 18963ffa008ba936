// SPDX-License-Identifier: GPL-2.0
/* What differs between the supported series of Linux. See compat.mk. */

#include <linux/dma-fence.h>
#include <linux/rcupdate.h>
#include <linux/spinlock.h>

void csf_helper_fence_enable_signaling(struct dma_fence *fence)
{
#ifdef LACKS_ENABLE_SIGNALING
	dma_fence_enable_sw_signaling(fence);
#else
	dma_fence_enable_signaling(fence);
#endif
}

unsigned long csf_helper_compat_lock_irqsave(spinlock_t *lock)
{
	unsigned long flags;

	spin_lock_irqsave(lock, flags);
	return flags;
}

bool csf_helper_compat_trylock_irqsave(spinlock_t *lock, unsigned long *flags)
{
	return spin_trylock_irqsave(lock, *flags);
}

void csf_helper_compat_unlock_irqrestore(spinlock_t *lock, unsigned long flags)
{
	spin_unlock_irqrestore(lock, flags);
}

void csf_helper_compat_mb(void)
{
	/* Callers say what they order. */
	mb();
}

void csf_helper_compat_rcu_barrier(void)
{
	rcu_barrier();
}
