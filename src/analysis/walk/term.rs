// SPDX-License-Identifier: GPL-2.0

//! Values of the form "something + a constant", and what has been learnt of the somethings.

/// The part of a [`Term`] that the instructions do not give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Base {
    /// Nothing: the term is a constant.
    Zero,
    /// Nothing, but the constant comes from memory as it is now, not as the stream saw or will see it.
    Loaded,
    /// What an earlier job left in this register pair.
    Initial(u8),
    /// The address of PanVK's barrier objects.
    Barriers,
    /// The address of the object that guards PanVK's descriptor ring.
    DescriptorRing,
}

/// A base plus a constant, wrapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Term {
    pub(super) base: Base,
    pub(super) offset: u64,
}

/// `None` is a value of which nothing is known.
pub(super) type Value = Option<Term>;

impl Term {
    pub(super) fn constant(offset: u64) -> Self {
        Self {
            base: Base::Zero,
            offset,
        }
    }

    pub(super) fn plus(self, addend: u64) -> Self {
        Self {
            offset: self.offset.wrapping_add(addend),
            ..self
        }
    }

    /// Returns the value, if the instructions alone give it.
    pub(super) fn certain(self) -> Option<u64> {
        (self.base == Base::Zero).then_some(self.offset)
    }

    /// Returns the value, if the instructions and memory give it.
    pub(super) fn number(self) -> Option<u64> {
        matches!(self.base, Base::Zero | Base::Loaded).then_some(self.offset)
    }

    /// Applies `function` to two numbers. The result is as trustworthy as the worse of them.
    pub(super) fn combine(self, other: Self, function: impl Fn(u64, u64) -> Option<u64>) -> Value {
        Some(Self {
            offset: function(self.number()?, other.number()?)?,
            base: match self.base {
                Base::Zero => other.base,
                base => base,
            },
        })
    }
}

/// The number that a term stands for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Resolved {
    pub(super) value: u64,
    /// It rests on more than the instructions and the blocked wait.
    pub(super) inferred: bool,
}

/// Two deductions disagree.
pub(super) struct Contradiction;

/// The bases of one queue whose values are known.
#[derive(Clone, Copy, Default)]
pub(super) struct Bindings([Option<Binding>; Self::CAPACITY]);

#[derive(Clone, Copy)]
struct Binding {
    base: Base,
    inferred: bool,
    value: u64,
}

impl Bindings {
    /// The blocked wait's two operands, and PanVK's three counters and two addresses.
    const CAPACITY: usize = 7;

    pub(super) fn resolve(&self, term: Term) -> Option<Resolved> {
        let (base, inferred) = match term.base {
            Base::Zero => (0, false),
            Base::Loaded => (0, true),
            base => {
                let binding = self.0.iter().flatten().find(|known| known.base == base)?;
                (binding.value, binding.inferred)
            }
        };
        Some(Resolved {
            value: base.wrapping_add(term.offset),
            inferred,
        })
    }

    /// Notes that `term` equals `value`.
    pub(super) fn learn(
        &mut self,
        term: Term,
        value: u64,
        inferred: bool,
    ) -> Result<(), Contradiction> {
        if let Some(known) = self.resolve(term) {
            return (known.value == value).then_some(()).ok_or(Contradiction);
        }
        if let Some(free) = self.0.iter_mut().find(|entry| entry.is_none()) {
            *free = Some(Binding {
                base: term.base,
                inferred,
                value: value.wrapping_sub(term.offset),
            });
        }
        Ok(())
    }
}
