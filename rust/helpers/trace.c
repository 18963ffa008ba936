// SPDX-License-Identifier: GPL-2.0

#include <trace/events/mali_csf_sync.h>

/* The event is out of line, so that the helper needs no stack frame while it is off. */
#define EVENT_HELPER(name, proto, args)				\
	static noinline void emit_##name(proto)			\
	{							\
		trace_##name(args);				\
	}							\
								\
	void csf_helper_trace_##name(proto)			\
	{							\
		if (trace_##name##_enabled())			\
			emit_##name(args);			\
	}

EVENT_HELPER(kcpu_enqueue,
	     TP_PROTO(const struct kcpu_trace_queue *q, u8 command),
	     TP_ARGS(q, command))

#define OBJECT_EVENT_HELPER(name)					\
	EVENT_HELPER(name,						\
		     TP_PROTO(const struct kcpu_trace_queue *q,		\
			      u64 address, u64 value, bool error),	\
		     TP_ARGS(q, address, value, error))

OBJECT_EVENT_HELPER(kcpu_cqs_wait_start)
OBJECT_EVENT_HELPER(kcpu_cqs_wait_end)
OBJECT_EVENT_HELPER(kcpu_cqs_set)

#define FENCE_EVENT_HELPER(name)					\
	EVENT_HELPER(name,						\
		     TP_PROTO(const struct kcpu_trace_queue *q,		\
			      u64 context, u64 seqno, int error),	\
		     TP_ARGS(q, context, seqno, error))

FENCE_EVENT_HELPER(kcpu_fence_wait_start)
FENCE_EVENT_HELPER(kcpu_fence_wait_end)
FENCE_EVENT_HELPER(kcpu_fence_signal)
FENCE_EVENT_HELPER(kcpu_fence_timeout)

EVENT_HELPER(panthor_lock_taken, TP_PROTO(const char *name), TP_ARGS(name))
EVENT_HELPER(panthor_lock_released, TP_PROTO(const char *name), TP_ARGS(name))
EVENT_HELPER(probe_entered, TP_PROTO(const char *name), TP_ARGS(name))
EVENT_HELPER(probe_left, TP_PROTO(const char *name), TP_ARGS(name))
