// SPDX-License-Identifier: GPL-2.0

//! An OpenGL job that never reaches its ring, where Panthor's own timeout would end it.

use guest_programs::opengl;
use guest_support::kmsg::KernelLog;
use guest_support::{debugfs, kbase, wait_until};

#[test]
fn opengl_behind_a_fence_that_nobody_signals() {
    debugfs::write("fence_signal_timeout_fail", 0);
    let mut log = KernelLog::from_now();
    // The queue is dropped first, so that a failure does not leave Mesa waiting for it.
    let opengl = opengl::Context::open();
    let context = kbase::Context::new().unwrap();
    let (memory, queue) = (context.event_memory(1).unwrap(), context.queue().unwrap());
    let gate = memory.object32(0);
    queue.cqs_wait(gate, 0).unwrap();
    opengl.clear_after(queue.fence_signal().unwrap());

    let (root, why) = (queue.name(), debugfs::Context::own(context.id()).why());
    debugfs::set_timeout_ms(300);
    let logged = log.wait_for("end of timeout report");
    let logged = logged.split("end of timeout report").next().unwrap();
    for text in [&why, logged] {
        println!("{text}");
        assert_eq!(text.matches("verdict:").count(), 1);
        assert!(text.contains(&format!("verdict:no-writer {root} of ")));
        let (_, victim) = text.split_once("victim:GPU-").expect("a victim");
        assert!(victim.contains("it keeps a job off the ring"));
        assert!(victim.contains(&format!(" -> {root}\n")));
        assert!(!text.contains("truncated"));
    }

    context.queue().unwrap().cqs_set(gate).unwrap();
    opengl.finish();
    wait_until("the GPU to be idle", || {
        debugfs::read("report").contains("\nidle:")
    });
}
