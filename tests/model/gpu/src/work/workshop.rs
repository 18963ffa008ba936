// SPDX-License-Identifier: GPL-2.0

//! What the queues of a group share: one queue may tile the pass that another queue draws.

use super::heap::{Heaps, Need};
use super::item::{Act, Conditions, Item};
use super::parameters::{Parameters, Stage};
use gpu_mailbox::{Appetite, Work};
use gpu_stream::{HeapStep, Launch, Run, RunKind, Stream};
use std::collections::{BTreeMap, VecDeque};

#[derive(Default)]
pub(crate) struct Workshop {
    pub(crate) heaps: Heaps,
    /// What the fragment shaders of the draws so far will do, by the tiler context of their pass.
    fragment_acts: BTreeMap<u64, Vec<Act>>,
}

impl Workshop {
    pub(crate) fn note(&mut self, heap: u64, step: HeapStep) {
        self.heaps.get(heap).note(step);
    }

    /// Finds out what the work that `stream` has just started has to do.
    pub(crate) fn take_in(
        &mut self,
        launch: Launch,
        stream: &Stream,
        conditions: Conditions<'_>,
    ) -> Item {
        let (run, memory) = (launch.run, conditions.memory);
        let parameters = Parameters { stream, memory };
        let stage = Stage::first(launch);
        let work = Work {
            run,
            shader: stage.and_then(|stage| parameters.shader(stage)),
            draw: None,
            workgroups: (run.kind == RunKind::Dispatch).then(|| parameters.workgroups()),
        };
        let deed = (launch.directed).or_else(|| parameters.declared_deed(stage?));
        let mut acts = VecDeque::from_iter(deed.map(|(deed, buffer)| Act {
            deed,
            buffer,
            shader: work.shader,
            draw: None,
        }));
        if let Some(stage) = Stage::fragment(launch) {
            self.keep_fragment_act(run, stage, parameters);
        }
        if run.kind == RunKind::Fragment {
            let pass = parameters.framebuffer_tiler_context();
            let kept = pass.and_then(|pass| self.fragment_acts.remove(&pass));
            acts.extend(kept.unwrap_or_default());
        }
        let need = self.need(run, parameters, conditions.behaviour.appetite);
        Item::new(work, acts, need)
    }

    fn keep_fragment_act(&mut self, draw: Run, stage: Stage, parameters: Parameters<'_>) {
        if let Some((deed, buffer)) = parameters.declared_deed(stage) {
            let pass = self.fragment_acts.entry(parameters.tiler_context());
            pass.or_default().push(Act {
                deed,
                buffer,
                shader: parameters.shader(stage),
                draw: Some(draw),
            });
        }
    }

    fn need(&mut self, run: Run, parameters: Parameters<'_>, appetite: Appetite) -> Option<Need> {
        let ((Appetite::PerDraw(chunks), _) | (Appetite::PerPass(chunks), (_, 1))) =
            (appetite, run.pass_and_draw?)
        else {
            return None;
        };
        let heap = parameters.stream.heap();
        Some(Need {
            chunks,
            heap,
            pass: self.heaps.get(heap).state.begun,
            tiler_context: parameters.tiler_context(),
        })
    }
}
