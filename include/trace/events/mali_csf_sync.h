/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM mali_csf_sync

#if !defined(_TRACE_MALI_CSF_SYNC_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_MALI_CSF_SYNC_H

#include <linux/tracepoint.h>
#include <uapi/mali_csf_sync.h>

#ifndef _TRACE_MALI_CSF_SYNC_ONCE
#define _TRACE_MALI_CSF_SYNC_ONCE

/* Commands also run in workers, so the current task does not tell the owner. */
struct kcpu_trace_queue {
	u32 tgid;
	u32 context;
	u8 id;
};

#define KCPU_QUEUE_ASSIGN(q) \
	(__entry->tgid = (q)->tgid, __entry->context = (q)->context, \
	 __entry->queue = (q)->id)
#define KCPU_QUEUE_FORMAT "tgid=%u context=%u queue=%u "

#define KCPU_COMMAND(name) { BASE_KCPU_COMMAND_TYPE_##name, #name }

#endif

TRACE_EVENT(kcpu_enqueue,
	TP_PROTO(const struct kcpu_trace_queue *q, u8 command),
	TP_ARGS(q, command),
	TP_STRUCT__entry(
		__field(u32, tgid)
		__field(u32, context)
		__field(u8, queue)
		__field(u8, command)
	),
	TP_fast_assign(
		KCPU_QUEUE_ASSIGN(q);
		__entry->command = command;
	),
	TP_printk(KCPU_QUEUE_FORMAT "command=%s",
		  __entry->tgid, __entry->context, __entry->queue,
		  __print_symbolic(__entry->command,
				   KCPU_COMMAND(FENCE_SIGNAL),
				   KCPU_COMMAND(FENCE_WAIT),
				   KCPU_COMMAND(CQS_WAIT),
				   KCPU_COMMAND(CQS_SET),
				   KCPU_COMMAND(CQS_WAIT_OPERATION),
				   KCPU_COMMAND(CQS_SET_OPERATION),
				   KCPU_COMMAND(ERROR_BARRIER)))
);

DECLARE_EVENT_CLASS(kcpu_object,
	TP_PROTO(const struct kcpu_trace_queue *q, u64 address, u64 value,
		 bool error),
	TP_ARGS(q, address, value, error),
	TP_STRUCT__entry(
		__field(u32, tgid)
		__field(u32, context)
		__field(u8, queue)
		__field(bool, error)
		__field(u64, address)
		__field(u64, value)
	),
	TP_fast_assign(
		KCPU_QUEUE_ASSIGN(q);
		__entry->error = error;
		__entry->address = address;
		__entry->value = value;
	),
	TP_printk(KCPU_QUEUE_FORMAT "obj=0x%llx value=%llu error=%d",
		  __entry->tgid, __entry->context, __entry->queue,
		  __entry->address, __entry->value, __entry->error)
);

#define DEFINE_KCPU_OBJECT_EVENT(name)					\
	DEFINE_EVENT(kcpu_object, name,					\
		TP_PROTO(const struct kcpu_trace_queue *q, u64 address,	\
			 u64 value, bool error),			\
		TP_ARGS(q, address, value, error))

DEFINE_KCPU_OBJECT_EVENT(kcpu_cqs_wait_start);
DEFINE_KCPU_OBJECT_EVENT(kcpu_cqs_wait_end);
DEFINE_KCPU_OBJECT_EVENT(kcpu_cqs_set);

DECLARE_EVENT_CLASS(kcpu_fence,
	TP_PROTO(const struct kcpu_trace_queue *q, u64 fence_context, u64 seqno,
		 int error),
	TP_ARGS(q, fence_context, seqno, error),
	TP_STRUCT__entry(
		__field(u32, tgid)
		__field(u32, context)
		__field(u8, queue)
		__field(int, error)
		__field(u64, fence_context)
		__field(u64, seqno)
	),
	TP_fast_assign(
		KCPU_QUEUE_ASSIGN(q);
		__entry->error = error;
		__entry->fence_context = fence_context;
		__entry->seqno = seqno;
	),
	TP_printk(KCPU_QUEUE_FORMAT "fence=%llu#%llu error=%d",
		  __entry->tgid, __entry->context, __entry->queue,
		  __entry->fence_context, __entry->seqno, __entry->error)
);

#define DEFINE_KCPU_FENCE_EVENT(name)					\
	DEFINE_EVENT(kcpu_fence, name,					\
		TP_PROTO(const struct kcpu_trace_queue *q,		\
			 u64 fence_context, u64 seqno, int error),	\
		TP_ARGS(q, fence_context, seqno, error))

DEFINE_KCPU_FENCE_EVENT(kcpu_fence_wait_start);
DEFINE_KCPU_FENCE_EVENT(kcpu_fence_wait_end);
DEFINE_KCPU_FENCE_EVENT(kcpu_fence_signal);
DEFINE_KCPU_FENCE_EVENT(kcpu_fence_timeout);

DECLARE_EVENT_CLASS(panthor_lock,
	TP_PROTO(const char *name),
	TP_ARGS(name),
	TP_STRUCT__entry(
		__string(name, name)
	),
	TP_fast_assign(
		__assign_str(name);
	),
	TP_printk("lock=%s", __get_str(name))
);

#define DEFINE_PANTHOR_LOCK_EVENT(event) \
	DEFINE_EVENT(panthor_lock, event, TP_PROTO(const char *name), TP_ARGS(name))

DEFINE_PANTHOR_LOCK_EVENT(panthor_lock_taken);
DEFINE_PANTHOR_LOCK_EVENT(panthor_lock_released);

/* The module's code runs inside one of Panthor's functions. */
DECLARE_EVENT_CLASS(panthor_probe,
	TP_PROTO(const char *name),
	TP_ARGS(name),
	TP_STRUCT__entry(
		__string(name, name)
	),
	TP_fast_assign(
		__assign_str(name);
	),
	TP_printk("function=%s", __get_str(name))
);

DEFINE_EVENT(panthor_probe, probe_entered, TP_PROTO(const char *name), TP_ARGS(name));
DEFINE_EVENT(panthor_probe, probe_left, TP_PROTO(const char *name), TP_ARGS(name));

#endif /* _TRACE_MALI_CSF_SYNC_H */

#include <trace/define_trace.h>
