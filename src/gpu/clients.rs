// SPDX-License-Identifier: GPL-2.0

//! The context of each Panthor client.

use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::device::Device;

#[derive(Clone, Copy, Default)]
pub(super) struct Client {
    /// DRM's number for it.
    pub(super) id: u64,
    pub(super) pid: u32,
    pub(super) context: u32,
    pub(super) has_groups: bool,
}

/// The clients, by ascending id. Without Panthor's records there is one, with pid 0, for all slots.
#[derive(Default)]
pub(super) struct Clients(List<Client>);

impl Clients {
    pub(super) fn list(&self) -> &[Client] {
        &self.0
    }

    pub(super) fn has(&self, id: u64) -> bool {
        self.context_of(id).is_some()
    }

    pub(super) fn get(&self, id: u64) -> Option<&Client> {
        (self.0).get(self.0.binary_search_by_key(&id, |known| known.id).ok()?)
    }

    pub(super) fn context_of(&self, id: u64) -> Option<u32> {
        Some(self.get(id)?.context)
    }

    /// Forgets the clients that are not `present`, and gives each new one a context.
    pub(super) fn update(&mut self, mut present: List<Client>, device: &Device) {
        sort_by_key(&mut present, |client| client.id);
        for client in present.iter_mut() {
            let known = self.context_of(client.id);
            client.context = known.unwrap_or_else(|| device.new_context_id());
        }
        self.0 = present;
    }
}
