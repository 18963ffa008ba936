// SPDX-License-Identifier: GPL-2.0

//! Memory that several address spaces or processes share.

use super::name::Label;
use super::{Action, AddressSpace, FenceId, Purpose, Queue};
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;

/// 4 KiB of an address space. No mapping is finer, and no sync object crosses from one to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page {
    /// The address space.
    pub space: AddressSpace,
    /// The address of its first byte.
    pub address: u64,
}

impl Page {
    const SIZE: u64 = 4096;

    /// Returns the page that holds `address`.
    pub fn at(space: AddressSpace, address: u64) -> Self {
        let address = address - address % Self::SIZE;
        Self { space, address }
    }

    /// Lists, once each, the pages of the objects that `queues` use and that others could.
    pub fn used_by(queues: &[Queue]) -> Result<List<Self>, OutOfMemory> {
        let mut pages = List::<Self>::new();
        for queue in queues {
            for operation in queue.operations.iter() {
                let Action::Sync(access) = &operation.action else {
                    continue;
                };
                let may_be_shared = matches!(access.purpose, None | Some(Purpose::Event));
                let address = if may_be_shared { access.address } else { None };
                let page = address.map(|address| Self::at(queue.space, address));
                // A long queue uses the same few again and again.
                pages.extend(
                    page.filter(|page| !pages.iter().rev().take(4).any(|recent| recent == page)),
                )?;
            }
        }
        sort_by_key(&mut pages, |&page| page);
        let mut last = None;
        pages.retain(|&page| last.replace(page) != Some(page));
        Ok(pages)
    }
}

/// A page, and the memory behind it. It is never printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The page.
    pub page: Page,
    /// Its physical address.
    pub physical: u64,
    /// Its buffer is a dma-buf, which any other address space may have too.
    pub is_exported: bool,
}

/// A page that is shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alias {
    /// The page.
    pub page: Page,
    /// The first of all that lead to the same memory, which may be `page` itself.
    pub first: Page,
}

/// The shared pages of a snapshot, in ascending order. Most snapshots have none.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Aliases(pub List<Alias>);

impl Aliases {
    pub(super) fn of(mut frames: List<Frame>) -> Result<Self, OutOfMemory> {
        sort_by_key(&mut frames, |frame| frame.page);
        let firsts = first_with_same_memory(&frames)?;
        let mut is_shared = List::filled(false, frames.len())?;
        for (frame, &first) in frames.iter().zip(firsts.iter()) {
            is_shared[first] |= frame.is_exported || frame.page != frames[first].page;
        }
        let mut aliases = List::<Alias>::new();
        for (&Frame { page, .. }, &first) in frames.iter().zip(firsts.iter()) {
            if is_shared[first] && aliases.last().is_none_or(|last| last.page != page) {
                let first = frames[first].page;
                aliases.push(Alias { page, first })?;
            }
        }
        Ok(Self(aliases))
    }

    /// Returns the shared pages of one address space.
    pub fn within(&self, space: AddressSpace) -> SharedPages<'_> {
        let start = self.0.partition_point(|alias| alias.page.space < space);
        let end = self.0.partition_point(|alias| alias.page.space <= space);
        SharedPages(self.0.get(start..end).unwrap_or_default())
    }

    /// Returns the one name that all ways to the byte at `address` have, if that is shared.
    pub fn resolve(&self, space: AddressSpace, address: u64) -> Option<(AddressSpace, u64)> {
        self.within(space).resolve(address)
    }
}

/// Returns for each frame the index of the first that has its physical address.
fn first_with_same_memory(frames: &[Frame]) -> Result<List<usize>, OutOfMemory> {
    /// 2^64 over the golden ratio, which spreads neighbouring pages evenly.
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

    // A hash table of indices. It stays half empty, so each search ends.
    let mut table = List::filled(None::<usize>, 2 * frames.len())?;
    List::collect(frames.iter().enumerate().map(|(index, frame)| {
        let hash = (frame.physical / Page::SIZE).wrapping_mul(SPREAD);
        let mut place = ((u128::from(hash) * table.len() as u128) >> 64) as usize;
        while table[place].is_some_and(|other| frames[other].physical != frame.physical) {
            place = (place + 1) % table.len();
        }
        *table[place].get_or_insert(index)
    }))
}

/// The [`Aliases`] of one address space, in which a search costs the same however many others there are.
#[derive(Clone, Copy)]
pub struct SharedPages<'a>(&'a [Alias]);

impl SharedPages<'_> {
    /// See [`Aliases::resolve`].
    #[inline]
    pub fn resolve(self, address: u64) -> Option<(AddressSpace, u64)> {
        let offset = address % Page::SIZE;
        let index = (self.0).binary_search_by_key(&(address - offset), |alias| alias.page.address);
        let first = self.0.get(index.ok()?)?.first;
        Some((first.space, first.address | offset))
    }
}

/// A shared buffer whose users must wait for a fence. A program takes such a fence from the buffer
/// and makes its job depend on it, and nothing then says where it came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FencedBuffer {
    /// The fence.
    pub fence: FenceId,
    /// A process that waits for the fence, and has the buffer.
    pub pid: u32,
    /// The buffer's GEM handle in that process.
    pub handle: u32,
    /// Its size in bytes.
    pub size: u64,
    /// Its label, which is empty if it has none.
    pub label: Option<Label>,
}

impl FencedBuffer {
    /// Returns what fenced buffers are sorted by.
    pub fn key(&self) -> (FenceId, u32) {
        (self.fence, self.pid)
    }
}
