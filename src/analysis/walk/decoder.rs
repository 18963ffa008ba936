// SPDX-License-Identifier: GPL-2.0

//! Decodes instruction words that come without their memory, as in a log.

use super::registers::RegisterFile;
use super::term::{Bindings, Term};
use super::trace::TracedSync;
use crate::analysis::capture::isa::{Architecture, Deferral, Instruction};
use crate::analysis::collections::list::OutOfMemory;
use crate::analysis::snapshot::{Operation, Width};

/// An instruction that matters to synchronisation.
#[derive(Debug, PartialEq, Eq)]
pub enum Decoded {
    /// A sync instruction.
    Sync {
        /// What it does. It is not marked as started, and has no live value.
        operation: Operation,
        /// The stream carries on without waiting for it.
        deferred: bool,
    },
    /// A call of, or a jump to, a buffer that may hold further sync instructions.
    Call,
}

/// Follows register values through consecutive instruction words.
pub struct Decoder {
    architecture: Architecture,
    registers: RegisterFile,
    /// How many words come before the nearest and the farthest target of the branches so far.
    targets: Option<(u16, u16)>,
}

impl Decoder {
    /// Starts with every register unknown.
    pub fn new(architecture: Architecture) -> Result<Self, OutOfMemory> {
        Ok(Self {
            architecture,
            registers: RegisterFile::initial()?,
            targets: None,
        })
    }

    /// Starts afresh, for words that do not follow on from the last.
    pub fn forget(&mut self) {
        self.registers.forget_all();
        self.targets = None;
    }

    /// Takes the next word.
    pub fn step(&mut self, word: u64) -> Option<Decoded> {
        if let Some((nearest, farthest)) = self.targets {
            // Another path may join here, with other values in the registers.
            if nearest == 0 {
                self.registers.forget_all();
            }
            let nearest = nearest.saturating_sub(1);
            self.targets = farthest.checked_sub(1).map(|farthest| (nearest, farthest));
        }

        match Instruction::decode(word, self.architecture) {
            Instruction::Sync(instruction) => {
                let traced = TracedSync {
                    conditional: self.targets.is_some(),
                    ..TracedSync::new(instruction, &self.registers)
                };
                return Some(Decoded::Sync {
                    operation: traced.operation(&Bindings::default(), None, |_| None),
                    deferred: instruction.deferral != Deferral::None,
                });
            }
            Instruction::Call(_) | Instruction::Jump(_) => {
                self.registers.forget_all();
                return Some(Decoded::Call);
            }
            Instruction::Branch {
                condition,
                tested,
                skip,
            } => {
                let tested = self.registers.get(tested, Width::Bits32);
                let tested = tested.and_then(Term::certain).map(|value| value as i32);
                if condition.holds(tested) != Some(false) {
                    self.branch(skip);
                }
            }
            other => self.registers.apply(other),
        }
        None
    }

    fn branch(&mut self, skip: i16) {
        let Ok(skip) = u16::try_from(skip) else {
            // The loop's later rounds may have changed anything.
            return self.registers.forget_all();
        };
        let (nearest, farthest) = self.targets.unwrap_or((skip, skip));
        self.targets = Some((nearest.min(skip), farthest.max(skip)));
    }
}
