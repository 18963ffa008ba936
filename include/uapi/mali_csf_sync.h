/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The user interface of /dev/mali0: the part of Arm's kbase ABI that serves
 * KCPU queues. Documentation/kcpu.rst gives the behaviour.
 *
 * Every structure has one layout for 32-bit and 64-bit programs. Pointers
 * travel as 64-bit numbers.
 */
#ifndef _UAPI_MALI_CSF_SYNC_H
#define _UAPI_MALI_CSF_SYNC_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* Handshake: VERSION_CHECK, then SET_FLAGS */

#define BASE_UK_VERSION_MAJOR 1
#define BASE_UK_VERSION_MINOR 38

struct kbase_ioctl_version_check {
	__u16 major;
	__u16 minor;
};

/* The bits that SET_FLAGS accepts. None has an effect. */
#define BASEP_CONTEXT_CREATE_KERNEL_FLAGS 0x7a

struct kbase_ioctl_set_flags {
	__u32 create_flags;
};

struct kbase_ioctl_get_context_id {
	__u32 id;
};

/* Event memory and imported memory */

#define BASE_MEM_PROT_CPU_RD (1 << 0)
#define BASE_MEM_PROT_CPU_WR (1 << 1)
#define BASE_MEM_PROT_GPU_RD (1 << 2)
#define BASE_MEM_PROT_GPU_WR (1 << 3)
#define BASE_MEM_PROT_GPU_EX (1 << 4)
#define BASE_MEM_FIXED (1 << 8)
#define BASE_MEM_GROW_ON_GPF (1 << 9)
#define BASE_MEM_COHERENT_SYSTEM (1 << 10)
#define BASE_MEM_COHERENT_LOCAL (1 << 11)
#define BASE_MEM_CACHED_CPU (1 << 12)
#define BASE_MEM_SAME_VA (1 << 13)
#define BASE_MEM_NEED_MMAP (1 << 14)
#define BASE_MEM_COHERENT_SYSTEM_REQUIRED (1 << 15)
#define BASE_MEM_CSF_EVENT (1 << 19)
#define BASE_MEM_FIXABLE (1 << 29)
#define BASE_MEM_FLAGS_NR_BITS 30

/* mmap offsets with a meaning of their own, in CPU pages */
#define BASE_MEM_TRACKING_PAGE 3
#define BASE_MEM_USER_REG_PAGE 47
#define BASE_MEM_FIRST_COOKIE_PAGE 64
#define BASE_MEM_COOKIE_COUNT 64

struct kbase_mem_alloc_in {
	__aligned_u64 va_pages;
	__aligned_u64 commit_pages;
	__aligned_u64 extension;
	__aligned_u64 flags;
};

struct kbase_mem_alloc_ex_in {
	__aligned_u64 va_pages;
	__aligned_u64 commit_pages;
	__aligned_u64 extension;
	__aligned_u64 flags;
	__aligned_u64 fixed_address;
	__aligned_u64 extra[3];
};

struct kbase_mem_alloc_out {
	__aligned_u64 flags;
	__aligned_u64 gpu_va; /* a cookie: the offset to give to mmap */
};

union kbase_ioctl_mem_alloc {
	struct kbase_mem_alloc_in in;
	struct kbase_mem_alloc_out out;
};

union kbase_ioctl_mem_alloc_ex {
	struct kbase_mem_alloc_ex_in in;
	struct kbase_mem_alloc_out out;
};

#define BASE_MEM_IMPORT_TYPE_UMM 2 /* a dma-buf */
#define BASE_MEM_IMPORT_TYPE_USER_BUFFER 3 /* not supported */

struct kbase_mem_import_in {
	__aligned_u64 flags;
	__aligned_u64 phandle; /* int *: the descriptor */
	__u32 type;
	__u32 padding; /* must be zero */
};

struct kbase_mem_import_out {
	__aligned_u64 flags;
	__aligned_u64 gpu_va; /* a cookie: the offset to give to mmap */
	__aligned_u64 va_pages;
};

union kbase_ioctl_mem_import {
	struct kbase_mem_import_in in;
	struct kbase_mem_import_out out;
};

struct kbase_ioctl_mem_free {
	__aligned_u64 gpu_addr;
};

#define BASE_SYNCSET_OP_MSYNC 1
#define BASE_SYNCSET_OP_CSYNC 2

struct kbase_ioctl_mem_sync {
	__aligned_u64 handle;
	__aligned_u64 user_addr;
	__aligned_u64 size;
	__u8 type;
	__u8 padding[7];
};

/* Fences */

struct kbase_ioctl_stream_create {
	char name[32];
};

struct kbase_ioctl_fence_validate {
	__s32 fd;
};

struct base_fence_fds {
	__s32 fd;
	__s32 stream_fd;
};

struct base_fence {
	struct base_fence_fds basep;
};

/*
 * Sync objects. A 32-bit one is 8 bytes: the value, then the error word.
 * A 64-bit one is 16: the value, the 32-bit error word, and 4 unused bytes.
 * Each is aligned to its size.
 */

#define BASEP_KCPU_CQS_MAX_NUM_OBJS 32

#define BASEP_CQS_DATA_TYPE_U32 0
#define BASEP_CQS_DATA_TYPE_U64 1

#define BASEP_CQS_WAIT_OPERATION_LE 0
#define BASEP_CQS_WAIT_OPERATION_GT 1

#define BASEP_CQS_SET_OPERATION_ADD 0
#define BASEP_CQS_SET_OPERATION_SET 1

struct base_cqs_wait_info {
	__aligned_u64 addr;
	__u32 val;
	__u32 padding;
};

struct base_cqs_set {
	__aligned_u64 addr;
};

struct base_cqs_wait_operation_info {
	__aligned_u64 addr;
	__aligned_u64 val;
	__u8 operation;
	__u8 data_type;
	__u8 padding[6];
};

struct base_cqs_set_operation_info {
	__aligned_u64 addr;
	__aligned_u64 val;
	__u8 operation;
	__u8 data_type;
	__u8 padding[6];
};

/* KCPU queues */

#define BASE_KCPU_COMMAND_TYPE_FENCE_SIGNAL 0
#define BASE_KCPU_COMMAND_TYPE_FENCE_WAIT 1
#define BASE_KCPU_COMMAND_TYPE_CQS_WAIT 2
#define BASE_KCPU_COMMAND_TYPE_CQS_SET 3
#define BASE_KCPU_COMMAND_TYPE_CQS_WAIT_OPERATION 4
#define BASE_KCPU_COMMAND_TYPE_CQS_SET_OPERATION 5
#define BASE_KCPU_COMMAND_TYPE_JIT_ALLOC 9 /* not supported */
#define BASE_KCPU_COMMAND_TYPE_JIT_FREE 10 /* not supported */
#define BASE_KCPU_COMMAND_TYPE_ERROR_BARRIER 12

struct base_kcpu_command_fence_info {
	__aligned_u64 fence; /* struct base_fence * */
};

struct base_kcpu_command_cqs_wait_info {
	__aligned_u64 objs;
	__u32 nr_objs;
	__u32 inherit_err_flags; /* bit i: take over the error of object i */
};

struct base_kcpu_command_cqs_set_info {
	__aligned_u64 objs;
	__u32 nr_objs;
	__u32 padding;
};

union base_kcpu_command_info {
	struct base_kcpu_command_fence_info fence;
	struct base_kcpu_command_cqs_wait_info cqs_wait;
	struct base_kcpu_command_cqs_set_info cqs_set;
	struct base_kcpu_command_cqs_wait_info cqs_wait_operation;
	struct base_kcpu_command_cqs_set_info cqs_set_operation;
	__aligned_u64 padding[2];
};

struct base_kcpu_command {
	__u8 type;
	__u8 padding[7]; /* must be zero */
	union base_kcpu_command_info info;
};

struct kbase_ioctl_kcpu_queue_new {
	__u8 id;
	__u8 padding[7];
};

struct kbase_ioctl_kcpu_queue_delete {
	__u8 id;
	__u8 padding[7];
};

struct kbase_ioctl_kcpu_queue_enqueue {
	__aligned_u64 addr; /* struct base_kcpu_command * */
	__u32 nr_commands; /* must be 1 */
	__u8 id;
	__u8 padding[3];
};

/* What read() returns. An event is the only type, and has no payload. */

#define BASE_CSF_NOTIFICATION_EVENT 0

struct base_csf_notification {
	__u8 type;
	__u8 padding[7];
	__aligned_u64 payload[7];
};

#define KBASE_IOCTL_TYPE 0x80

#define KBASE_IOCTL_VERSION_CHECK_RESERVED \
	_IOWR(KBASE_IOCTL_TYPE, 0, struct kbase_ioctl_version_check)
#define KBASE_IOCTL_SET_FLAGS \
	_IOW(KBASE_IOCTL_TYPE, 1, struct kbase_ioctl_set_flags)
#define KBASE_IOCTL_MEM_ALLOC \
	_IOWR(KBASE_IOCTL_TYPE, 5, union kbase_ioctl_mem_alloc)
#define KBASE_IOCTL_MEM_FREE \
	_IOW(KBASE_IOCTL_TYPE, 7, struct kbase_ioctl_mem_free)
#define KBASE_IOCTL_MEM_SYNC \
	_IOW(KBASE_IOCTL_TYPE, 15, struct kbase_ioctl_mem_sync)
#define KBASE_IOCTL_GET_CONTEXT_ID \
	_IOR(KBASE_IOCTL_TYPE, 17, struct kbase_ioctl_get_context_id)
#define KBASE_IOCTL_MEM_IMPORT \
	_IOWR(KBASE_IOCTL_TYPE, 22, union kbase_ioctl_mem_import)
#define KBASE_IOCTL_STREAM_CREATE \
	_IOW(KBASE_IOCTL_TYPE, 24, struct kbase_ioctl_stream_create)
#define KBASE_IOCTL_FENCE_VALIDATE \
	_IOW(KBASE_IOCTL_TYPE, 25, struct kbase_ioctl_fence_validate)
#define KBASE_IOCTL_CS_EVENT_SIGNAL \
	_IO(KBASE_IOCTL_TYPE, 44)
#define KBASE_IOCTL_KCPU_QUEUE_CREATE \
	_IOR(KBASE_IOCTL_TYPE, 45, struct kbase_ioctl_kcpu_queue_new)
#define KBASE_IOCTL_KCPU_QUEUE_DELETE \
	_IOW(KBASE_IOCTL_TYPE, 46, struct kbase_ioctl_kcpu_queue_delete)
#define KBASE_IOCTL_KCPU_QUEUE_ENQUEUE \
	_IOW(KBASE_IOCTL_TYPE, 47, struct kbase_ioctl_kcpu_queue_enqueue)
#define KBASE_IOCTL_VERSION_CHECK \
	_IOWR(KBASE_IOCTL_TYPE, 52, struct kbase_ioctl_version_check)
#define KBASE_IOCTL_MEM_ALLOC_EX \
	_IOWR(KBASE_IOCTL_TYPE, 59, union kbase_ioctl_mem_alloc_ex)

#endif /* _UAPI_MALI_CSF_SYNC_H */
