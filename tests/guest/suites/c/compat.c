// SPDX-License-Identifier: GPL-2.0
/* A 32-bit program with no C library. It exits with 0, or the line that failed. */

#include <mali_csf_sync.h>

enum { EXIT = 1, OPEN = 5, IOCTL = 54, MMAP2 = 192 };

static long call(long number, long a, long b, long c, long d, long e, long f)
{
	register long r0 asm("r0") = a, r1 asm("r1") = b, r2 asm("r2") = c;
	register long r3 asm("r3") = d, r4 asm("r4") = e, r5 asm("r5") = f;
	register long r7 asm("r7") = number;

	asm volatile("svc 0" : "+r"(r0)
		     : "r"(r1), "r"(r2), "r"(r3), "r"(r4), "r"(r5), "r"(r7)
		     : "memory");
	return r0;
}

static void check(int holds, int line)
{
	if (!holds)
		call(EXIT, line, 0, 0, 0, 0, 0);
}

#define CHECK(holds) check(holds, __LINE__)
#define CALL(fd, name, arg) \
	CHECK(!call(IOCTL, fd, KBASE_IOCTL_##name, (long)(arg), 0, 0, 0))

static struct kbase_ioctl_version_check version;
static struct kbase_ioctl_set_flags flags;
static union kbase_ioctl_mem_alloc memory = { .in = { 1, 1, 0, 0x8200f } };
static struct kbase_ioctl_kcpu_queue_new queue;
static struct base_cqs_set_operation_info add = {
	.val = 0x100000002, .data_type = BASEP_CQS_DATA_TYPE_U64,
};

static struct base_kcpu_command command;
static struct kbase_ioctl_kcpu_queue_enqueue enqueue = { .nr_commands = 1 };
static struct base_fence fence;

void _start(void)
{
	long fd = call(OPEN, (long)"/dev/mali0", 2, 0, 0, 0, 0);
	__u64 *object;

	CALL(fd, VERSION_CHECK, &version);
	CALL(fd, SET_FLAGS, &flags);
	CALL(fd, MEM_ALLOC, &memory);
	/* The first cookie is 64 pages, and mmap2 counts in units of 4 KiB. */
	object = (__u64 *)call(MMAP2, 0, memory.out.gpu_va / 64, 3, 1, fd,
			       memory.out.gpu_va / 4096);
	CHECK((unsigned long)object % 4096 == 0);
	CALL(fd, KCPU_QUEUE_CREATE, &queue);

	enqueue.addr = (unsigned long)&command;
	add.addr = (unsigned long)object;
	command.type = BASE_KCPU_COMMAND_TYPE_CQS_SET_OPERATION;
	command.info.cqs_set_operation.objs = (unsigned long)&add;
	command.info.cqs_set_operation.nr_objs = 1;
	CALL(fd, KCPU_QUEUE_ENQUEUE, &enqueue);
	CHECK(*object == add.val);

	command.type = BASE_KCPU_COMMAND_TYPE_FENCE_SIGNAL;
	command.info.fence.fence = (unsigned long)&fence;
	CALL(fd, KCPU_QUEUE_ENQUEUE, &enqueue);
	CALL(fd, FENCE_VALIDATE, &fence.basep.fd);
	call(EXIT, 0, 0, 0, 0, 0, 0);
}
