// SPDX-License-Identifier: GPL-2.0

//! Values that are known only up to one unknown: a [`Base`] plus a constant.
//!
//! That is enough to follow a counter or a pointer that an earlier job left in a register. Once one
//! use of a base gives its value away, [`Bindings`] resolve all the others.

use core::num::NonZeroU8;

/// The part of a [`Term`] that the instructions do not give. It is one byte, to compare quickly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Base(NonZeroU8);

impl Base {
    /// No unknown: the term is a constant.
    pub(super) const ZERO: Self = Self::nth(0);
    /// No unknown, but the constant comes from memory as it is now, not as the stream saw or will
    /// see it.
    pub(super) const LOADED: Self = Self::nth(1);
    /// Any pointer that was reached through a [field](Self::field). Two of these need not be equal.
    pub(super) const LINKED: Self = Self::nth(2);

    /// How many 64-bit fields of a driver's context are told apart.
    pub(super) const FIELDS: u64 = 64;

    const FIRST_FIELD: u8 = 3;
    const FIRST_INITIAL: u8 = Self::FIRST_FIELD + Self::FIELDS as u8;

    const fn nth(index: u8) -> Self {
        Self(NonZeroU8::MIN.saturating_add(index))
    }

    /// What an earlier job left in the pair that starts at `register`.
    pub(super) const fn initial(register: u8) -> Self {
        Self::nth(Self::FIRST_INITIAL + register / 2)
    }

    /// The pointer in the 64-bit field `index` of a driver's context.
    pub(super) const fn field(index: u64) -> Self {
        Self::nth(Self::FIRST_FIELD + (index % Self::FIELDS) as u8)
    }

    pub(super) fn number(self) -> u8 {
        self.0.get()
    }

    pub(super) fn from_number(number: u8) -> Option<Self> {
        NonZeroU8::new(number).map(Self)
    }

    pub(super) fn is_initial(self) -> bool {
        self.0 >= Self::initial(0).0
    }

    pub(super) fn field_index(self) -> Option<u64> {
        let index = self.0.get().wrapping_sub(Self::field(0).0.get()).into();
        (index < Self::FIELDS).then_some(index)
    }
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
    pub(super) fn start_of(base: Base) -> Self {
        Self { base, offset: 0 }
    }

    pub(super) fn constant(offset: u64) -> Self {
        Self {
            base: Base::ZERO,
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
        (self.base == Base::ZERO).then_some(self.offset)
    }

    /// Returns the value, if the instructions and memory give it.
    pub(super) fn number(self) -> Option<u64> {
        matches!(self.base, Base::ZERO | Base::LOADED).then_some(self.offset)
    }

    /// Applies `function` to two numbers. The result is as trustworthy as the worse of them.
    pub(super) fn combine(self, other: Self, function: impl Fn(u64, u64) -> Option<u64>) -> Value {
        Some(Self {
            offset: function(self.number()?, other.number()?)?,
            base: match self.base {
                Base::ZERO => other.base,
                base => base,
            },
        })
    }
}

/// The number that a term stands for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Resolved {
    pub(super) value: u64,
    /// The value rests on more than the instructions and the blocked wait.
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
            Base::ZERO => (0, false),
            Base::LOADED => (0, true),
            base => {
                let binding = (self.0.iter().map_while(Option::as_ref)).find(|b| b.base == base)?;
                (binding.value, binding.inferred)
            }
        };
        Some(Resolved {
            value: base.wrapping_add(term.offset),
            inferred,
        })
    }

    /// Returns how many bases are known.
    pub(super) fn count(&self) -> usize {
        self.0.iter().flatten().count()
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
        // `LINKED` stands for many pointers, so it has no one value.
        if term.base == Base::LINKED {
            return Ok(());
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
