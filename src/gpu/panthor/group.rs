// SPDX-License-Identifier: GPL-2.0

//! One of Panthor's groups, which is locked anew for each bounded piece that is copied from it.

use crate::analysis::capture::page_table::{Caching, GpuMemory, Mapped, PageTable, Unreadable};
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::sharing::{Frame, Page};
use crate::device::deadline::Deadline;
use crate::gpu::access::Ram;
use crate::kapi::gpu::BoundGpu;
use crate::kapi::panthor::{Busy, Group, Panthor};
use kernel::prelude::*;

/// How many reads pass between two looks at the clock. A short queue is copied however late it is.
const READS_PER_CLOCK: u32 = 256;

/// How many pages are looked up while the locks are held once.
const PAGES_PER_LOCK: usize = 8;

/// Names a group, which may be destroyed at any time.
#[derive(Clone, Copy)]
pub(super) struct GroupName {
    pub(super) client: u64,
    pub(super) handle: u32,
    /// Tells it from a later group with the same handle.
    pub(super) identity: u64,
}

/// The way to a group. What needs the group fails with `ENOENT` once it is gone.
#[derive(Clone, Copy)]
pub(super) struct GroupAccess<'a> {
    pub(super) gpu: &'a BoundGpu,
    pub(super) panthor: &'a Panthor,
    pub(super) name: GroupName,
    pub(super) deadline: Deadline,
}

impl<'a> GroupAccess<'a> {
    /// Runs `work` on the locked group, again if it finds a further lock taken.
    fn retry<T>(&self, mut work: impl FnMut(Group<'a>) -> Result<T, Busy>) -> Result<T> {
        let GroupName {
            client,
            handle,
            identity,
        } = self.name;
        let mut attempt = || {
            let group = self.panthor.try_clients()?.try_group(client, handle)?;
            let ours = group.filter(|group| group.identity() == identity);
            ours.map(&mut work).transpose()
        };
        self.deadline.retry(|| attempt().ok())?.ok_or(ENOENT)
    }

    pub(super) fn lock(&self) -> Result<Group<'a>> {
        self.retry(Ok)
    }

    /// Returns the physical address of the top page table.
    pub(super) fn root_table(&self) -> Result<u64> {
        self.retry(|group| Ok(group.vm().try_mappings()?.root_table()))
    }

    /// Adds the memory behind each of `pages` that is mapped.
    pub(super) fn add_frames(&self, pages: &[Page], frames: &mut List<Frame>) -> Result {
        for pages in pages.chunks(PAGES_PER_LOCK) {
            let mut found = [None; PAGES_PER_LOCK];
            self.retry(|group| {
                let mappings = group.vm().try_mappings()?;
                let table = PageTable::new(mappings.root_table(), self.panthor.address_bits());
                let frame = |page: Page| {
                    Some(Frame {
                        page,
                        physical: Ram::of(self.gpu).locate(table?, page.address)?,
                        is_exported: mappings.around(page.address)[0]?.buffer().is_shared(),
                    })
                };
                (found.iter_mut().zip(pages)).for_each(|(place, &page)| *place = frame(page));
                Ok(())
            })?;
            frames.extend(found.into_iter().flatten())?;
            if pages.len() == PAGES_PER_LOCK {
                self.deadline.check()?;
            }
        }
        Ok(())
    }

    pub(super) fn memory(self) -> GroupMemory<'a> {
        GroupMemory {
            access: self,
            reads: 0,
            outcome: Ok(()),
        }
    }
}

/// A group's address space. The locks that keep it mapped are held for one read, or a few small ones.
pub(super) struct GroupMemory<'a> {
    access: GroupAccess<'a>,
    reads: u32,
    /// Once the group is gone or the time is up, all reads fail, and this says why.
    pub(super) outcome: Result,
}

impl GroupMemory<'_> {
    /// Runs `work` on the address space, which is locked meanwhile.
    fn visit<T>(&mut self, mut work: impl FnMut(&mut dyn GpuMemory) -> T) -> Result<T, Unreadable> {
        self.reads = self.reads.wrapping_add(1);
        if self.reads % READS_PER_CLOCK == 0 {
            self.outcome = self.outcome.and(self.access.deadline.check());
        }
        self.outcome.map_err(|_| Unreadable)?;
        let GroupAccess { gpu, panthor, .. } = self.access;
        let result = (self.access).retry(|group| visit(gpu, panthor, &group, &mut work));
        result.unwrap_or_else(|error| {
            self.outcome = Err(error);
            Err(Unreadable)
        })
    }
}

impl GpuMemory for GroupMemory<'_> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<Caching, Unreadable> {
        self.visit(|memory| memory.read(address, buffer))?
    }

    fn read_together(&mut self, work: &mut dyn FnMut(&mut dyn GpuMemory)) {
        // The reads that follow fail in the same way.
        let _ = self.visit(work);
    }
}

/// Reads from the address space of a locked `group`.
pub(super) fn read(
    gpu: &BoundGpu,
    panthor: &Panthor,
    group: &Group<'_>,
    address: u64,
    buffer: &mut [u8],
) -> Result<Result<Caching, Unreadable>, Busy> {
    let read = visit(gpu, panthor, group, |memory| memory.read(address, buffer))?;
    Ok(read.and_then(|read| read))
}

fn visit<T>(
    gpu: &BoundGpu,
    panthor: &Panthor,
    group: &Group<'_>,
    work: impl FnOnce(&mut dyn GpuMemory) -> T,
) -> Result<Result<T, Unreadable>, Busy> {
    let mappings = group.vm().try_mappings()?;
    let table = PageTable::new(mappings.root_table(), panthor.address_bits()).ok_or(Unreadable);
    Ok(table.map(|table| work(&mut Mapped::new(&mut Ram::of(gpu), table))))
}
