// SPDX-License-Identifier: GPL-2.0

//! Adds the incidents to a snapshot, with those of their queues that Panthor no longer has.

use super::details::{Recorded, Sources};
use super::incidents::GroupRecord;
use crate::analysis::capture::input::Evidence;
use crate::analysis::collections::list::{Boxed, List};
use crate::analysis::snapshot::incident::{Firmware, Incident, QueueDetails, Reset, Symptom};
use crate::analysis::snapshot::work::Work;
use crate::analysis::snapshot::{AddressSpace, Queue, QueueId, Snapshot, Stream, Truncation};
use kernel::prelude::*;

/// The id of a crash that Panthor has not noticed yet.
const UNNOTICED_CRASH: u32 = u32::MAX;

/// Adds the incident in `focus`, those that are current, and those that a queue of `snapshot` names.
pub(super) fn add(
    sources: Sources<'_>,
    focus: Option<u32>,
    has_crashed: bool,
    snapshot: &mut Snapshot,
) -> Result {
    let (mut ids, current) = (List::collect(focus)?, sources.recorder.current()?);
    let named = snapshot.queues.iter().filter_map(Queue::incident);
    for id in Iterator::chain(current.iter().copied(), named) {
        ids.extend((!ids.contains(&id)).then_some(id))?;
    }
    for incident in ids.iter().filter_map(|&id| sources.recorder.incident(id)) {
        let groups = (0..).map_while(|index| sources.recorder.group_of(incident.id, index));
        for group in groups {
            if Some(incident.id) == focus {
                make_way_for(&group, incident.id, snapshot);
            }
            add_lost_queues(sources, &incident, &group, snapshot)?;
        }
        snapshot.incidents.push(incident)?;
    }
    if has_crashed {
        add_crash(snapshot)?;
    }
    Ok(())
}

/// Takes out a later group that has been given the handle of `group`, and so the same names.
fn make_way_for(group: &GroupRecord, incident: u32, snapshot: &mut Snapshot) {
    let name = Some((group.facts.context.unwrap_or_default(), group.facts.handle));
    let namesakes = || {
        snapshot
            .queues
            .iter()
            .filter(|queue| queue.id.group() == name)
    };
    let is_taken =
        namesakes().next().is_some() && namesakes().all(|it| it.incident() != Some(incident));
    if is_taken && group.facts.end.is_some() {
        snapshot.queues.retain(|queue| queue.id.group() != name);
        snapshot.incomplete = true;
    }
}

/// Adds the queues of `group` that `snapshot` lacks: it has been destroyed, or their jobs are over.
#[inline(never)]
fn add_lost_queues(
    sources: Sources<'_>,
    incident: &Incident,
    group: &GroupRecord,
    snapshot: &mut Snapshot,
) -> Result {
    let facts = &group.facts;
    for index in 0..group.queues.len() as u8 {
        let id = QueueId::Gpu {
            context: facts.context.unwrap_or_default(),
            group: facts.handle,
            index,
        };
        let recorded = Recorded::new(incident, group, index);
        // A later group may have its handle, and a snapshot has one queue of each name.
        let Some(recorded) = recorded.filter(|_| snapshot.queues.iter().all(|it| it.id != id))
        else {
            continue;
        };
        let (words, ring) = (recorded.last_words(), recorded.queue.ring);
        let mut details = recorded.details(sources);
        let evidence = words.map_or(Evidence::None, |block| block.evidence());
        // A bystander may get a fault after its last job.
        let had_job = recorded.queue.was_cut_short || recorded.queue.job.is_some();
        details.work = (!had_job || evidence.busy_slots() == 0).then(Work::default);
        snapshot.queues.push(Queue {
            health: recorded.health(),
            truncated: (had_job && facts.end.is_some()).then_some(Truncation::Unreadable),
            stream: Some(Stream {
                slot: Some(facts.slot),
                size: ring.size,
                insert: ring.insert,
                extract: recorded.queue.extract,
                blocked_reason: words.map(|block| block.blocked_reason()),
                position_known: false,
            }),
            details: Some(Boxed::new(details)?),
            ..Queue::new(id, facts.process, AddressSpace::NONE)
        })?;
    }
    Ok(())
}

/// Puts the queues on slots behind a firmware that has stopped, before Panthor resets it.
fn add_crash(snapshot: &mut Snapshot) -> Result {
    let known = snapshot.incidents.iter().find(|it| concerns_device(it));
    let id = known.map_or(UNNOTICED_CRASH, |incident| incident.id);
    if known.is_none() {
        snapshot.incidents.push(Incident {
            id,
            firmware: Some(Firmware {
                symptom: Symptom::Crashed(None),
                reset: Reset::None,
            }),
            ..Incident::default()
        })?;
    }
    for queue in snapshot.queues.iter_mut().filter(|it| it.is_on_slot()) {
        let mut details = queue
            .details
            .take()
            .map_or_else(|| Boxed::new(QueueDetails::default()), Ok)?;
        details.incident.get_or_insert(id);
        queue.details = Some(details);
    }
    Ok(())
}

/// Says whether the GPU or its firmware may be the root of `incident`.
fn concerns_device(incident: &Incident) -> bool {
    let is_firmwares = (incident.page_fault.as_ref()).is_some_and(|fault| fault.is_firmwares);
    is_firmwares || incident.firmware.is_some() || incident.gpu_fault.is_some()
}
