// SPDX-License-Identifier: GPL-2.0

//! The corpus on the Mesa of backports.
//!
//! `vkCmdWaitEvents` makes the streams of the source stages wait for the event, and the others
//! wait for those. With `vkCmdWaitEvents2` the streams of the destination stages wait for it too,
//! except that the fragment stream never waits for the tiler's word.

use super::table::*;

const DISPATCH: Load = Load::dispatches(1);
const DRAW: Load = Load::passes(1, 1);
const FRAME: Load = Load::passes(20, 250);

const ANY: Stage = Stage::ALL_COMMANDS;
const SHADER: Stage = Stage::COMPUTE_SHADER;
const VERTEX: Stage = Stage::VERTEX_SHADER;
const COLOUR: Stage = Stage::COLOR_ATTACHMENT_OUTPUT;

corpus! { Mesa::Backports;
    // Every source stage of Vulkan 1.0 that PanVK has.
    stage_top_of_pipe: never_set(Original(Stage::TOP_OF_PIPE)) => NoHang;
    stage_draw_indirect: never_set(Original(Stage::DRAW_INDIRECT)).then(DRAW.by(Indirect))
        => NoWriter(TILER);
    stage_vertex_input: never_set(Original(Stage::VERTEX_INPUT)) => NoWriter(TILER);
    stage_vertex_shader: never_set(Original(VERTEX)).then(DRAW) => NoWriter(TILER);
    stage_early_tests: never_set(Original(Stage::EARLY_FRAGMENT_TESTS)) => NoWriter(FRAGMENT);
    stage_fragment_shader: never_set(Original(Stage::FRAGMENT_SHADER)).then(DISPATCH)
        => NoWriter(FRAGMENT);
    stage_late_tests: never_set(Original(Stage::LATE_FRAGMENT_TESTS)).on_v13()
        => NoWriter(FRAGMENT);
    stage_colour_output: never_set(Original(COLOUR)).then(DRAW).on_v13() => NoWriter(FRAGMENT);
    stage_compute_shader: never_set(Original(SHADER)).then(DISPATCH).on_v13() => NoWriter(COMPUTE);
    stage_transfer: never_set(Original(Stage::TRANSFER)) => NoWriter(FRAGMENT | COMPUTE);
    stage_bottom_of_pipe: never_set(Original(Stage::BOTTOM_OF_PIPE)) => NoHang;
    stage_host: never_set(Original(Stage::HOST)) => NoHang;
    stage_all_graphics: never_set(Original(Stage::ALL_GRAPHICS)).then(DRAW) => NoWriter(ALL);
    stage_all_commands: never_set(Original(ANY)).then(DISPATCH).until_device_lost()
        => NoWriter(ALL);

    // Those that only synchronization2 has, or makes PanVK wait for.
    stage2_index_input: never_set(Synchronization2(Stage::INDEX_INPUT, ANY))
        => NoWriter(TILER | COMPUTE);
    stage2_attribute_input: never_set(Synchronization2(Stage::VERTEX_ATTRIBUTE_INPUT, VERTEX))
        => NoWriter(TILER);
    stage2_pre_rasterization: never_set(Synchronization2(Stage::PRE_RASTERIZATION_SHADERS, COLOUR))
        => NoWriter(TILER);
    stage2_copy: never_set(Synchronization2(Stage::COPY, VERTEX)) => NoWriter(ALL);
    stage2_resolve: never_set(Synchronization2(Stage::RESOLVE, SHADER))
        => NoWriter(FRAGMENT | COMPUTE);
    stage2_blit: never_set(Synchronization2(Stage::BLIT, COLOUR)) => NoWriter(FRAGMENT);
    stage2_clear: never_set(Synchronization2(Stage::CLEAR, ANY)) => NoWriter(ALL);
    stage2_bottom_of_pipe: never_set(Synchronization2(Stage::BOTTOM_OF_PIPE, ANY))
        => NoWriter(ALL);

    pair_host_compute: never_set(Original(Stage::HOST | SHADER)) => NoWriter(COMPUTE);
    pair_host_bottom: never_set(Original(Stage::HOST | Stage::BOTTOM_OF_PIPE)) => NoWriter(ALL);
    pair_vertex_colour: never_set(Original(VERTEX | COLOUR)) => NoWriter(TILER | FRAGMENT);
    pair_vertex_compute: never_set(Original(VERTEX | SHADER)).on_v13()
        => NoWriter(TILER | COMPUTE);

    unset_first_buffer: never_set(Original(SHADER)).then(Load::dispatches(300))
        .in_buffer(Place::First) => NoWriter(COMPUTE);
    unset_middle_buffer: never_set(Original(COLOUR)).then(Load::passes(6, 50).barriers(AllStages))
        .in_buffer(Place::Middle).frames_behind(2) => NoWriter(FRAGMENT);
    unset_last_buffer: never_set(Original(ANY)).then(Load::dispatches(300).barriers(AllStages))
        .in_buffer(Place::Last).on_v13() => NoWriter(ALL);
    unset_amid_1000_dispatches: never_set(Original(SHADER)).after(Load::dispatches(500))
        .then(Load::dispatches(500)) => NoWriter(COMPUTE);
    unset_1000_dispatches: never_set(Original(Stage::HOST | SHADER))
        .then(Load::dispatches(1000).barriers(AllStages)) => NoWriter(COMPUTE);
    unset_frame: never_set(Original(Stage::ALL_GRAPHICS)).then(FRAME) => NoWriter(ALL);
    unset_indirect: never_set(Original(VERTEX)).then(Load::dispatches(300).by(Indirect))
        .then(Load::passes(2, 150).by(Indirect)).on_v13() => NoWriter(TILER);
    unset_multi_draws: never_set(Original(SHADER)).then(Load::passes(2, 5000).by(Multi))
        => NoWriter(COMPUTE);
    unset_occlusion: never_set(Original(ANY)).then(Load::passes(300, 1).with_occlusion())
        => NoWriter(ALL);
    unset_timestamps: never_set(Original(COLOUR)).then(Load::dispatches(300).with_timestamps())
        .then(Load::passes(4, 4).with_timestamps()).on_v13() => NoWriter(FRAGMENT);
    unset_secondaries: never_set(Original(ANY)).then(Load::passes(20, 15).in_secondaries())
        => NoWriter(ALL);
    unset_simultaneous: never_set(Original(SHADER)).then(Load::passes(20, 15)).simultaneous()
        .frames_behind(2) => NoWriter(COMPUTE);
    // The tiler runs ahead until the ring of descriptors is full, and waits for the fragment stream.
    unset_ring_full: never_set(Synchronization2(COLOUR, COLOUR)).then(Load::passes(2000, 1))
        .simultaneous().holding_up(TILER) => NoWriter(FRAGMENT);
    unset_busy_queue: never_set(Original(SHADER)).then(Load::dispatches(300)).beside(Busy::Queue)
        .until_device_lost() => NoWriter(COMPUTE);
    unset_busy_device: never_set(Original(ANY)).then(DRAW).beside(Busy::Device).on_v13()
        => NoWriter(ALL);
    unset_10000_dispatches: never_set(Original(SHADER))
        .then(Load::dispatches(10_000).barriers(AllStages)).until_device_lost()
        => NoWriter(COMPUTE);
    unset_10000_draws: never_set(Original(ANY)).then(Load::passes(40, 250).barriers(AllStages))
        .on_v13() => NoWriter(ALL);
    unset_behind_10000_dispatches: never_set(Original(ANY)).after(Load::dispatches(10_000))
        .then(DISPATCH).on_v13() => NoWriter(ALL);

    later_compute: set_later(Original(SHADER)).then(DISPATCH) => SelfDeadlock(COMPUTE);
    later_all_commands: set_later(Original(ANY)).then(DRAW).on_v13() => SelfDeadlock(ALL);
    later_one_word: set_later(Synchronization2(SHADER, ANY)).then(Load::dispatches(300))
        .in_buffer(Place::First).frames_behind(1) => SelfDeadlock(ALL);
    later_multi_draws: set_later(Original(VERTEX)).then(Load::passes(2, 150).by(Multi))
        .then(DISPATCH.by(Indirect)).in_buffer(Place::Last).on_v13() => SelfDeadlock(TILER);
    later_queries: set_later(Original(COLOUR))
        .then(Load::passes(20, 15).with_occlusion().with_timestamps()) => SelfDeadlock(FRAGMENT);
    later_secondary: set_later(Original(Stage::TRANSFER)).then(Load::dispatches(100))
        .in_secondary().in_buffer(Place::Middle) => SelfDeadlock(FRAGMENT | COMPUTE);
    later_simultaneous: set_later(Original(ANY)).then(Load::passes(20, 15).in_secondaries())
        .simultaneous().frames_behind(2).on_v13() => SelfDeadlock(ALL);
    later_busy_queue: set_later(Original(ANY)).then(Load::passes(3, 100)).beside(Busy::Queue)
        => SelfDeadlock(ALL);
    later_10000_draws: set_later(Original(COLOUR)).then(Load::passes(40, 250))
        => SelfDeadlock(FRAGMENT);
    later_amid_10000_dispatches: set_later(Original(ANY)).after(Load::dispatches(5000))
        .then(Load::dispatches(5000)) => SelfDeadlock(ALL);

    crossed_compute: crossed(Original(SHADER)).then(DISPATCH) => Cycle(COMPUTE);
    crossed_all_commands: crossed(Original(ANY)).then(DRAW).until_device_lost() => Cycle(ALL);
    crossed_indirect: crossed(Original(VERTEX | COLOUR)).then(Load::passes(2, 150).by(Multi))
        .then(Load::dispatches(300).by(Indirect)).in_buffer(Place::First)
        => Cycle(TILER | FRAGMENT);
    crossed_queries: crossed(Original(SHADER))
        .then(Load::passes(20, 15).with_occlusion().with_timestamps()).in_buffer(Place::Last)
        .on_v13() => Cycle(COMPUTE);
    crossed_secondary: crossed(Synchronization2(COLOUR, ANY)).then(Load::dispatches(100))
        .in_secondary().in_buffer(Place::Middle).on_v13() => Cycle(ALL);
    crossed_simultaneous: crossed(Original(COLOUR)).then(Load::passes(20, 15)).simultaneous()
        .frames_behind(2) => Cycle(FRAGMENT);
    // A device has two queues, so the busy one is another's.
    crossed_busy_device: crossed(Original(ANY)).then(Load::dispatches(300).barriers(AllStages))
        .beside(Busy::Device) => Cycle(ALL);
    crossed_10000_dispatches: crossed(Original(SHADER)).then(Load::dispatches(10_000)).on_v13()
        => Cycle(COMPUTE);
}
