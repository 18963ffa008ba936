// SPDX-License-Identifier: GPL-2.0

#include <trace/events/mali_csf_sync.h>

void csf_helper_trace_kcpu_enqueue(const struct kcpu_trace_queue *q, u8 command)
{
	trace_kcpu_enqueue(q, command);
}

#define OBJECT_EVENT_HELPER(name)					\
	void csf_helper_trace_##name(const struct kcpu_trace_queue *q,	\
				     u64 address, u64 value, bool error) \
	{								\
		trace_##name(q, address, value, error);			\
	}

OBJECT_EVENT_HELPER(kcpu_cqs_wait_start)
OBJECT_EVENT_HELPER(kcpu_cqs_wait_end)
OBJECT_EVENT_HELPER(kcpu_cqs_set)

#define FENCE_EVENT_HELPER(name)					\
	void csf_helper_trace_##name(const struct kcpu_trace_queue *q,	\
				     u64 context, u64 seqno, int error)	\
	{								\
		trace_##name(q, context, seqno, error);			\
	}

FENCE_EVENT_HELPER(kcpu_fence_wait_start)
FENCE_EVENT_HELPER(kcpu_fence_wait_end)
FENCE_EVENT_HELPER(kcpu_fence_signal)
FENCE_EVENT_HELPER(kcpu_fence_timeout)
