# SPDX-License-Identifier: GPL-2.0
# Finds what the kernel lacks, for compat.rs and helpers/compat.c. The crate's
# metadata is asked, since a tree of headers need not have its source.

# Each is the name of a cfg, and a word that the crate has if it is not needed.
crate-probes := irq_lock:SpinLockIrqBackend poll_box:PollCondVarBox \
	errnos:ECANCELED millis_ceil:as_millis_ceil rcu_barrier:rcu_barrier \
	io_region:new_region bool_parameters:PARAM_OPS_BOOL barrier_kinds:dma_mb \
	default_queue:system_dfl
rustflags-y += $(shell for probe in $(crate-probes); do \
	grep -qs "$$(echo $$probe | cut -d: -f2)" $(objtree)/rust/libkernel.rmeta || \
	echo "--cfg lacks_$$(echo $$probe | cut -d: -f1)"; done)

ifeq ($(shell grep -sw dma_fence_enable_signaling $(srctree)/include/linux/dma-fence.h),)
ccflags-y += -DLACKS_ENABLE_SIGNALING
endif
