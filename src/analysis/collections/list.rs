// SPDX-License-Identifier: GPL-2.0

//! A vector and a box whose allocation can fail, over whichever heap the including crate has.

use crate::heap;
use core::fmt;
use core::ops::{Deref, DerefMut};

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

/// A growable list. In the kernel, growing it never waits for memory reclaim.
pub struct List<T>(heap::Vec<T>);

impl<T> List<T> {
    /// Creates an empty list, without allocating.
    pub const fn new() -> Self {
        Self(heap::Vec::new())
    }

    /// Creates an empty list with room for `capacity` items. Unlike all else here, this waits for memory.
    pub fn with_capacity_waiting(capacity: usize) -> Result<Self, OutOfMemory> {
        heap::with_capacity_waiting(capacity)
            .map(Self)
            .ok_or(OutOfMemory)
    }

    /// Makes room for `more` items. An empty list gets exactly that capacity.
    pub fn reserve(&mut self, more: usize) -> Result<(), OutOfMemory> {
        heap::reserve(&mut self.0, more).ok_or(OutOfMemory)
    }

    /// Appends `item`.
    #[inline(always)]
    pub fn push(&mut self, item: T) -> Result<(), OutOfMemory> {
        heap::push(&mut self.0, item).ok_or(OutOfMemory)
    }

    /// Appends all of `items`, or as many as memory allows.
    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) -> Result<(), OutOfMemory> {
        items.into_iter().try_for_each(|item| self.push(item))
    }

    /// Creates a list of `items`.
    pub fn collect(items: impl IntoIterator<Item = T>) -> Result<Self, OutOfMemory> {
        let (mut list, items) = (Self::new(), items.into_iter());
        list.reserve(items.size_hint().0)?;
        list.extend(items)?;
        Ok(list)
    }

    /// Creates a list of `len` copies of `item`.
    pub fn filled(item: T, len: usize) -> Result<Self, OutOfMemory>
    where
        T: Copy,
    {
        heap::filled(item, len).map(Self).ok_or(OutOfMemory)
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Drops all but the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Drops the items that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|item| keep(item));
    }

    /// Consumes the list, yielding its items.
    pub fn into_items(self) -> impl Iterator<Item = T> {
        self.0.into_iter()
    }
}

impl List<u64> {
    /// Returns the items as they lie in memory.
    pub fn as_bytes_mut(&mut self) -> &mut [u8] {
        heap::as_bytes_mut(self)
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for List<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

impl<T: PartialEq> PartialEq for List<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for List<T> {}

/// A value on the heap.
pub struct Boxed<T>(heap::Box<T>);

impl<T> Boxed<T> {
    /// Moves `item` to the heap.
    pub fn new(item: T) -> Result<Self, OutOfMemory> {
        heap::boxed(item).map(Self).ok_or(OutOfMemory)
    }
}

impl<T, const N: usize> Boxed<[T; N]> {
    /// Creates an array from a function of the index, without putting it on the stack.
    pub fn from_fn(item: impl FnMut(usize) -> T) -> Result<Self, OutOfMemory> {
        heap::boxed_array(item).map(Self).ok_or(OutOfMemory)
    }
}

impl<T> DerefMut for Boxed<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> Deref for Boxed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for Boxed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

impl<T: PartialEq> PartialEq for Boxed<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for Boxed<T> {}

/// A value on the heap with several owners.
pub struct Shared<T>(heap::Arc<T>);

impl<T> Shared<T> {
    /// Moves `item` to the heap.
    pub fn new(item: T) -> Result<Self, OutOfMemory> {
        heap::shared(item).map(Self).ok_or(OutOfMemory)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
