// SPDX-License-Identifier: GPL-2.0

//! Mesa's OpenGL.

use gpu_stream::Access;
use guest_faults::opengl::Overrun;
use guest_support::kmsg::KernelLog;
use guest_support::shell;

#[test]
fn store_faults_just_past_a_buffer_that_mesa_has_labelled() {
    let mut log = KernelLog::from_now();
    let overrun = Overrun::play(c"particles", Overrun::SIZE, 64);
    assert_eq!(overrun.fault.access, Access::Write);
    log.wait_for(&format!("at VA {:#018X}", overrun.fault.address));

    let mappings = shell("cat /sys/kernel/debug/dri/*.gpu/gpuvas");
    let (start, end) = (overrun.buffer.start, overrun.buffer.end);
    let mapping = format!("{start:#018x} | {:#018x} | {end:#018x}", end - start);
    assert!(mappings.contains(&mapping), "no {mapping} in {mappings}");
    let objects = shell("cat /sys/kernel/debug/dri/*.gpu/gems");
    let label = format!("extent={}x1x1", Overrun::SIZE);
    let object = objects.lines().find(|line| line.contains(&label));
    assert!(
        object.is_some_and(|it| it.ends_with("user_label=particles")),
        "{objects}"
    );
}
