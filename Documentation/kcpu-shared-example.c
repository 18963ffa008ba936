// SPDX-License-Identifier: GPL-2.0
/* Holds a fence back until a GPU job sets a sync object. */

#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <drm/panthor_drm.h>
#include <mali_csf_sync.h>

#define GPU_ADDRESS 0x100000

static int drm, mali;

static void call(int file, unsigned long code, void *argument)
{
	if (ioctl(file, code, argument) < 0)
		err(1, "ioctl %#lx", code);
}

static void enqueue(uint8_t queue, struct base_kcpu_command command)
{
	struct kbase_ioctl_kcpu_queue_enqueue request = {
		.addr = (uintptr_t)&command, .nr_commands = 1, .id = queue,
	};

	call(mali, KBASE_IOCTL_KCPU_QUEUE_ENQUEUE, &request);
}

static const char *state(int sync_file, int timeout_ms)
{
	struct pollfd request = { .fd = sync_file, .events = POLLIN };

	return poll(&request, 1, timeout_ms) == 1 ? "signalled" : "pending";
}

/* Returns the address by which KCPU commands, and the CPU, reach a buffer. */
static uint64_t *import(uint32_t handle)
{
	struct drm_prime_handle prime = { .handle = handle, .flags = DRM_RDWR };
	union kbase_ioctl_mem_import request = { .in = {
		.flags = BASE_MEM_PROT_CPU_RD | BASE_MEM_PROT_CPU_WR |
			 BASE_MEM_PROT_GPU_RD | BASE_MEM_PROT_GPU_WR,
		.phandle = (uintptr_t)&prime.fd,
		.type = BASE_MEM_IMPORT_TYPE_UMM,
	} };
	void *memory;

	call(drm, DRM_IOCTL_PRIME_HANDLE_TO_FD, &prime);
	call(mali, KBASE_IOCTL_MEM_IMPORT, &request);
	close(prime.fd);
	memory = mmap(NULL, request.out.va_pages * getpagesize(),
		      PROT_READ | PROT_WRITE, MAP_SHARED, mali, request.out.gpu_va);
	if (memory == MAP_FAILED)
		err(1, "mmap");
	return memory;
}

/* Maps the buffer for the GPU, and submits a job that sets its first object. */
static void set_from_gpu(struct drm_panthor_bo_create buffer, uint64_t *memory)
{
	struct drm_panthor_vm_create vm = { 0 };
	struct drm_panthor_vm_bind_op map = {
		.flags = DRM_PANTHOR_VM_BIND_OP_MAP_UNCACHED,
		.bo_handle = buffer.handle, .va = GPU_ADDRESS, .size = buffer.size,
	};
	struct drm_panthor_vm_bind bind = { .ops = DRM_PANTHOR_OBJ_ARRAY(1, &map) };
	struct drm_panthor_queue_create ring = { .ringbuf_size = 65536 };
	struct drm_panthor_group_create group = {
		.queues = DRM_PANTHOR_OBJ_ARRAY(1, &ring),
	};
	struct drm_panthor_queue_submit job = {
		.stream_addr = GPU_ADDRESS + 64, .stream_size = 24,
	};
	struct drm_panthor_group_submit submit = {
		.queue_submits = DRM_PANTHOR_OBJ_ARRAY(1, &job),
	};

	memory[8] = 0x0100000000000000 | GPU_ADDRESS;	/* MOVE48 r0, the object */
	memory[9] = 0x0202000000000001;			/* MOVE32 r2, 1 */
	memory[10] = 0x2600000200000000;		/* SYNC_SET32 [r0], r2 */

	call(drm, DRM_IOCTL_PANTHOR_VM_CREATE, &vm);
	bind.vm_id = vm.id;
	call(drm, DRM_IOCTL_PANTHOR_VM_BIND, &bind);
	group.vm_id = vm.id;
	call(drm, DRM_IOCTL_PANTHOR_GROUP_CREATE, &group);
	submit.group_handle = group.group_handle;
	call(drm, DRM_IOCTL_PANTHOR_GROUP_SUBMIT, &submit);
}

int main(void)
{
	struct kbase_ioctl_version_check version = { 0 };
	struct kbase_ioctl_set_flags flags = { 0 };
	struct drm_panthor_bo_create buffer = { .size = 4096 };
	struct kbase_ioctl_kcpu_queue_new queue;
	struct base_cqs_wait_info wait = { .val = 0 };
	struct base_fence fence = { 0 };
	uint64_t *memory;

	drm = open("/dev/dri/renderD128", O_RDWR | O_CLOEXEC);
	mali = open("/dev/mali0", O_RDWR | O_CLOEXEC);
	if (drm < 0 || mali < 0)
		err(1, "open");
	call(mali, KBASE_IOCTL_VERSION_CHECK, &version);
	call(mali, KBASE_IOCTL_SET_FLAGS, &flags);

	call(drm, DRM_IOCTL_PANTHOR_BO_CREATE, &buffer);
	memory = import(buffer.handle);

	call(mali, KBASE_IOCTL_KCPU_QUEUE_CREATE, &queue);
	wait.addr = (uintptr_t)memory;
	enqueue(queue.id, (struct base_kcpu_command){
		.type = BASE_KCPU_COMMAND_TYPE_CQS_WAIT,
		.info.cqs_wait = { .objs = (uintptr_t)&wait, .nr_objs = 1 },
	});
	enqueue(queue.id, (struct base_kcpu_command){
		.type = BASE_KCPU_COMMAND_TYPE_FENCE_SIGNAL,
		.info.fence.fence = (uintptr_t)&fence,
	});
	printf("before the job: %s\n", state(fence.basep.fd, 0));

	set_from_gpu(buffer, memory);
	printf("after the job: %s\n", state(fence.basep.fd, 5000));
	return 0;
}
