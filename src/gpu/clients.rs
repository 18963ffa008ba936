// SPDX-License-Identifier: GPL-2.0

//! The context of each Panthor client.

use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::deadline::Deadline;
use crate::device::Device;
use crate::kapi::gpu::Bound;
use kernel::prelude::*;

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
        (self.0.binary_search_by_key(&id, |known| known.id)).is_ok()
    }

    /// Forgets the clients that have gone, and gives each new one a context.
    pub(super) fn refresh(&mut self, device: &Device, gpu: &Bound, deadline: Deadline) -> Result {
        let mut present = present(gpu, deadline)?;
        sort_by_key(&mut present, |client| client.id);
        for client in present.iter_mut() {
            let known = self.0.binary_search_by_key(&client.id, |known| known.id);
            client.context = match known.ok().and_then(|index| self.0.get(index)) {
                Some(known) => known.context,
                None => device.new_context_id(),
            };
        }
        self.0 = present;
        Ok(())
    }
}

#[cfg_attr(not(panthor_records), expect(unused_variables))]
fn present(gpu: &Bound, deadline: Deadline) -> Result<List<Client>> {
    #[cfg(panthor_records)]
    if let Ok(panthor) = gpu.panthor() {
        let clients = deadline.retry(|| panthor.try_clients().ok())?;
        return Ok(List::collect(clients.iter().map(|client| Client {
            id: client.id,
            pid: client.pid,
            context: 0,
            has_groups: client.has_groups,
        }))?);
    }
    Ok(List::collect([Client::default()])?)
}
