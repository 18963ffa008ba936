// SPDX-License-Identifier: GPL-2.0
/* Holds a fence back until the CPU stores to a sync object. */

#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <mali_csf_sync.h>

static int mali;

static void call(unsigned long code, void *argument)
{
	if (ioctl(mali, code, argument) < 0)
		err(1, "ioctl %#lx", code);
}

static void enqueue(uint8_t queue, struct base_kcpu_command command)
{
	struct kbase_ioctl_kcpu_queue_enqueue request = {
		.addr = (uintptr_t)&command, .nr_commands = 1, .id = queue,
	};

	call(KBASE_IOCTL_KCPU_QUEUE_ENQUEUE, &request);
}

static const char *state(int sync_file)
{
	struct pollfd request = { .fd = sync_file, .events = POLLIN };

	return poll(&request, 1, 0) == 1 ? "signalled" : "pending";
}

int main(void)
{
	struct kbase_ioctl_version_check version = { 0 };
	struct kbase_ioctl_set_flags flags = { 0 };
	union kbase_ioctl_mem_alloc memory = { .in = {
		.va_pages = 1, .commit_pages = 1,
		.flags = BASE_MEM_PROT_CPU_RD | BASE_MEM_PROT_CPU_WR |
			 BASE_MEM_PROT_GPU_RD | BASE_MEM_CSF_EVENT,
	} };
	struct kbase_ioctl_kcpu_queue_new queue;
	struct base_cqs_wait_info wait = { .val = 0 };
	struct base_fence fence = { 0 };
	uint32_t *object;

	mali = open("/dev/mali0", O_RDWR | O_CLOEXEC);
	if (mali < 0)
		err(1, "/dev/mali0");
	call(KBASE_IOCTL_VERSION_CHECK, &version);
	call(KBASE_IOCTL_SET_FLAGS, &flags);

	call(KBASE_IOCTL_MEM_ALLOC, &memory);
	object = mmap(NULL, getpagesize(), PROT_READ | PROT_WRITE, MAP_SHARED,
		      mali, memory.out.gpu_va);
	if (object == MAP_FAILED)
		err(1, "mmap");

	call(KBASE_IOCTL_KCPU_QUEUE_CREATE, &queue);
	wait.addr = (uintptr_t)object;
	enqueue(queue.id, (struct base_kcpu_command){
		.type = BASE_KCPU_COMMAND_TYPE_CQS_WAIT,
		.info.cqs_wait = { .objs = (uintptr_t)&wait, .nr_objs = 1 },
	});
	enqueue(queue.id, (struct base_kcpu_command){
		.type = BASE_KCPU_COMMAND_TYPE_FENCE_SIGNAL,
		.info.fence.fence = (uintptr_t)&fence,
	});
	printf("before the store: %s\n", state(fence.basep.fd));

	*object = 1;
	call(KBASE_IOCTL_CS_EVENT_SIGNAL, NULL);
	printf("after the store: %s\n", state(fence.basep.fd));
	return 0;
}
