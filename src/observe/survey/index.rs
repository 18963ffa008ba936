// SPDX-License-Identifier: GPL-2.0

//! Finds samples by the names that snapshots use.

use super::sample::{JobPosition, Sample};
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::QueueId;
use crate::observe::error::Result;

/// Samples, sorted by [`QueueId`].
///
/// A snapshot names a queue by its id, which is used again once its group is gone. The samples of
/// the same time tell which queue and which job that id then stood for.
pub(crate) struct SampleIndex<J>(List<Sample<J>>);

impl<J> Default for SampleIndex<J> {
    fn default() -> Self {
        Self(List::new())
    }
}

impl<J: Clone> SampleIndex<J> {
    pub(crate) fn new(samples: &[Sample<J>]) -> Result<Self> {
        let mut samples = List::collect(samples.iter().cloned())?;
        sort_by_key(&mut samples, |sample| sample.id);
        Ok(Self(samples))
    }

    pub(crate) fn as_slice(&self) -> &[Sample<J>] {
        &self.0
    }

    pub(crate) fn get(&self, id: QueueId) -> Option<&Sample<J>> {
        let index = self.0.binary_search_by_key(&id, |sample| sample.id);
        self.0.get(index.ok()?)
    }

    /// Says whether the queue `id` stood at `position`.
    pub(crate) fn has(&self, id: QueueId, position: JobPosition) -> bool {
        (self.get(id)).is_some_and(|sample| sample.position == position)
    }

    /// Returns the samples of `group`, to which `id` belongs.
    pub(crate) fn group(&self, id: QueueId, group: u64) -> impl Iterator<Item = &Sample<J>> {
        let siblings = siblings(&self.0, id, |sample| sample.id);
        siblings.iter().filter(move |sample| sample.group == group)
    }

    pub(crate) fn has_group(&self, id: QueueId, group: u64) -> bool {
        self.group(id, group).next().is_some()
    }
}

/// Returns those of `items`, which are sorted by `name`, that belong to the group of `id`.
pub(crate) fn siblings<T>(items: &[T], id: QueueId, name: impl Fn(&T) -> QueueId) -> &[T] {
    let start = items.partition_point(|item| name(item).group() < id.group());
    let end = items.partition_point(|item| name(item).group() <= id.group());
    items.get(start..end).unwrap_or_default()
}
