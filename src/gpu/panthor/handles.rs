// SPDX-License-Identifier: GPL-2.0

//! Going through the handles of a client, a few at a time.

use crate::kapi::panthor::{Clients, Panthor, Search};
use crate::observe::clock::Deadline;
use crate::observe::error::{Error, Result};

/// The most searches through one table of one client. Each passes up to 256 handles.
const MOST_SEARCHES: usize = 1 << 14;

/// A place in one of a client's tables.
pub(super) struct Handles<'a> {
    panthor: &'a Panthor,
    deadline: Deadline<'a>,
    next: Option<u32>,
    searches: usize,
}

impl<'a> Handles<'a> {
    pub(super) fn new(panthor: &'a Panthor, deadline: Deadline<'a>) -> Self {
        Self {
            panthor,
            deadline,
            next: Some(0),
            searches: 0,
        }
    }

    /// Repeats `search` until it finds something, and releases the list of clients in between.
    pub(super) fn find<T>(
        &mut self,
        mut search: impl FnMut(&Clients<'_>, u32) -> Search<T>,
    ) -> Result<Option<T>> {
        while let Some(from) = self.next {
            self.searches += 1;
            if self.searches > MOST_SEARCHES || !self.deadline.allows_more() {
                return Err(Error::TooLarge);
            }
            let outcome = search(
                &self.deadline.retry(|| self.panthor.try_clients().ok())?,
                from,
            );
            self.next = outcome.next;
            if outcome.found.is_some() {
                return Ok(outcome.found);
            }
        }
        Ok(None)
    }
}
