// SPDX-License-Identifier: GPL-2.0

//! The words for where a queue stands, in its program's terms: its `at:` line.

use crate::analysis::snapshot::incident::QueueDetails;
use crate::analysis::snapshot::work::{Ordinal, Suspects, Work, WorkKind};
use core::fmt::{self, Display, Formatter, Write};

/// Returns what `count` pieces of work of this kind are called.
pub(super) fn noun(kind: WorkKind, count: u32) -> &'static str {
    let (one, many) = match kind {
        WorkKind::Dispatch => ("dispatch", "dispatches"),
        WorkKind::Draw => ("draw", "draws"),
        WorkKind::Fragment => ("fragment pass", "fragment passes"),
    };
    if count == 1 {
        one
    } else {
        many
    }
}

/// Returns whether all of a job's `work` is of the kind of `suspects`.
pub(super) fn is_all_work(suspects: &Suspects, work: &Work) -> bool {
    suspects.first.of == work.total
}

/// Where a queue stands in its job. At least one of the fields is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// The job's place among those that one call submitted to the queue.
    pub command_buffer: Option<Ordinal>,
    /// The dispatches, draws or passes among which the culprit is.
    pub suspects: Option<Suspects>,
}

impl Place {
    /// Returns what `details` tell of the place. `blames_work` is false if the job's drawing and compute
    /// have no part in the trouble.
    pub(super) fn of(details: &QueueDetails, blames_work: bool) -> Option<Self> {
        let place = Self {
            command_buffer: details.command_buffer,
            suspects: if blames_work {
                details.work.and_then(|work| work.suspects)
            } else {
                None
            },
        };
        (place != Self::default()).then_some(place)
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(buffer) = self.command_buffer {
            write!(f, "command buffer {buffer}")?;
            f.write_str(if self.suspects.is_some() { ", " } else { "" })?;
        }
        (self.suspects.iter()).try_for_each(|suspects| write_suspects(f, suspects))
    }
}

impl Display for Ordinal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", self.number, self.of)
    }
}

fn write_suspects(out: &mut dyn Write, suspects: &Suspects) -> fmt::Result {
    let Suspects {
        kind, first, last, ..
    } = *suspects;
    if let Some(pass) = suspects.pass {
        write!(out, "pass {pass}, ")?;
    }
    match first.number == last {
        true => write!(out, "{} {first}", noun(kind, 1)),
        false => write!(
            out,
            "one of {} {} to {last} of {}",
            noun(kind, 2),
            first.number,
            first.of
        ),
    }?;
    if suspects.has_others {
        out.write_str(", or other work beside it")?;
    }

    out.write_str(" (")?;
    if let Some([x, y, z]) = suspects.workgroups {
        write!(out, "{x}x{y}x{z} workgroups, ")?;
    }
    for shader in suspects.shaders.iter().flatten() {
        write!(out, "shader {:#018x}, ", shader.address)?;
        if let Some(hash) = shader.hash {
            write!(out, "hash {hash:08x}, ")?;
        }
    }
    if suspects.has_more_shaders {
        out.write_str("and more shaders, ")?;
    }
    // No status word names a dispatch or a draw.
    out.write_str("inferred)")
}
