// SPDX-License-Identifier: GPL-2.0

//! The corpus on Mesa 25.0, which lacks architecture 13, a second `VkQueue`, multi-draws and
//! timestamps.

use super::table::*;

const DISPATCH: Load = Load::dispatches(1);
const DRAW: Load = Load::passes(1, 1);

const ANY: Stage = Stage::ALL_COMMANDS;
const SHADER: Stage = Stage::COMPUTE_SHADER;
const VERTEX: Stage = Stage::VERTEX_SHADER;
const COLOUR: Stage = Stage::COLOR_ATTACHMENT_OUTPUT;

corpus! { Mesa::Stable;
    stage_vertex_shader: never_set(Original(VERTEX)).then(DRAW) => NoWriter(TILER);
    stage_compute_shader: never_set(Original(SHADER)).then(DISPATCH) => NoWriter(COMPUTE);
    stage_transfer: never_set(Original(Stage::TRANSFER)) => NoWriter(FRAGMENT | COMPUTE);
    // Conditional rendering, which brings in the compute stream, came later.
    stage_all_graphics: never_set(Original(Stage::ALL_GRAPHICS)).then(Load::passes(20, 250))
        => NoWriter(TILER | FRAGMENT);
    stage_all_commands: never_set(Original(ANY)).then(DISPATCH).until_device_lost()
        => NoWriter(ALL);

    unset_middle_buffer: never_set(Original(COLOUR)).then(Load::passes(6, 50).barriers(AllStages))
        .in_buffer(Place::Middle).frames_behind(2) => NoWriter(FRAGMENT);
    unset_indirect: never_set(Synchronization2(SHADER, ANY)).then(Load::dispatches(300).by(Indirect))
        .then(Load::passes(2, 150).by(Indirect)).in_buffer(Place::Last) => NoWriter(ALL);
    unset_occlusion: never_set(Original(SHADER)).then(Load::passes(20, 15).with_occlusion())
        => NoWriter(COMPUTE);
    unset_simultaneous: never_set(Original(SHADER)).then(Load::passes(20, 15)).simultaneous()
        .frames_behind(2) => NoWriter(COMPUTE);
    unset_busy_device: never_set(Original(SHADER)).then(Load::dispatches(300))
        .beside(Busy::Device) => NoWriter(COMPUTE);
    unset_10000_dispatches: never_set(Original(SHADER)).then(Load::dispatches(10_000))
        => NoWriter(COMPUTE);

    later_all_commands: set_later(Original(ANY)).then(Load::dispatches(300).barriers(AllStages))
        .in_secondary().in_buffer(Place::First) => SelfDeadlock(ALL);
    later_busy_device: set_later(Original(VERTEX))
        .then(Load::passes(20, 15).by(Indirect).with_occlusion()).beside(Busy::Device)
        => SelfDeadlock(TILER);
    later_simultaneous: set_later(Original(COLOUR)).then(Load::passes(20, 15).in_secondaries())
        .simultaneous().frames_behind(1) => SelfDeadlock(FRAGMENT);
}
