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
                let address = access.address.filter(|_| may_be_shared);
                let page = address.map(|address| Self::at(queue.space, address));
                // A long queue uses the same few again and again.
                pages
                    .extend(page.filter(|page| !pages.iter().rev().take(4).any(|it| it == page)))?;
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
        sort_by_key(&mut frames, |frame| (frame.physical, frame.page));
        let mut aliases = List::new();
        for same in frames.chunk_by(|a, b| a.physical == b.physical) {
            let first = same[0].page;
            if same.iter().any(|it| it.is_exported || it.page != first) {
                let pages = same.chunk_by(|a, b| a.page == b.page).map(|it| it[0].page);
                aliases.extend(pages.map(|page| Alias { page, first }))?;
            }
        }
        sort_by_key(&mut aliases, |alias| alias.page);
        Ok(Self(aliases))
    }

    /// Returns the one name that all ways to the byte at `address` have, if that is shared.
    #[inline]
    pub fn resolve(&self, space: AddressSpace, address: u64) -> Option<(AddressSpace, u64)> {
        let page = Page::at(space, address);
        let index = self.0.binary_search_by_key(&page, |alias| alias.page);
        let first = self.0.get(index.ok()?)?.first;
        Some((first.space, first.address | (address % Page::SIZE)))
    }
}

/// A shared buffer whose users must wait for a fence. A program takes such a fence from the buffer
/// and makes its job depend on it, and nothing then says where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Carrier {
    /// The fence.
    pub fence: FenceId,
    /// A process that waits for it, and has the buffer.
    pub pid: u32,
    /// The buffer's GEM handle there.
    pub handle: u32,
    /// Its size in bytes.
    pub size: u64,
    /// Its label, which is empty if it has none.
    pub label: Option<Label>,
}

impl Carrier {
    /// Returns what carriers are sorted by.
    pub fn key(&self) -> (FenceId, u32) {
        (self.fence, self.pid)
    }
}
