// SPDX-License-Identifier: GPL-2.0

//! The fields of one record of a full report.

use super::error::{not, Error, Parsed};
use super::words::{decimal, hex, name, one_of};
use csf_core::snapshot::{AddressSpace, Fence, FenceId, FenceStatus, Process};

/// The `key=value` words of a record.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(pub(super) &'a str);

pub(super) fn pair<'a>(
    text: &'a str,
    separator: char,
    expected: &str,
) -> Parsed<(&'a str, &'a str)> {
    (text.split_once(separator)).map_or_else(|| not(text, expected), Ok)
}

pub(super) fn flag(text: &str) -> Parsed<bool> {
    one_of(text, &[("0", false), ("1", true)])
}

pub(super) fn fence_id(text: &str) -> Parsed<FenceId> {
    let (context, seqno) = pair(text, '#', "a fence's context#number")?;
    Ok(FenceId {
        context: decimal(context)?,
        seqno: decimal(seqno)?,
    })
}

impl<'a> Fields<'a> {
    pub(super) fn find(self, key: &str) -> Option<&'a str> {
        let mut words = self.0.split_ascii_whitespace();
        words.find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
    }

    pub(super) fn get(self, key: &str) -> Parsed<&'a str> {
        (self.find(key)).ok_or_else(|| Error::NoField(key.into()))
    }

    pub(super) fn flag(self, key: &str) -> Parsed<bool> {
        flag(self.get(key)?)
    }

    /// Parses a field whose value may be `?`.
    pub(super) fn maybe<T>(self, key: &str, parse: fn(&str) -> Parsed<T>) -> Parsed<Option<T>> {
        let known = Some(self.get(key)?).filter(|&value| value != "?");
        known.map(parse).transpose()
    }

    /// Parses a field that is there only where it applies.
    pub(super) fn optional<T>(
        self,
        key: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        self.find(key).map(parse).transpose()
    }

    pub(super) fn process(self) -> Parsed<Process> {
        Ok(Process {
            pid: decimal(self.get("pid")?)?,
            name: name(self.get("process")?),
        })
    }

    pub(super) fn space(self, key: &str) -> Parsed<AddressSpace> {
        match pair(self.get(key)?, '-', "an address space")? {
            ("kcpu", number) => Ok(AddressSpace::Kcpu(decimal(number)?)),
            ("gpu", number) => Ok(AddressSpace::Gpu(decimal(number)?)),
            (other, _) => not(other, "kcpu or gpu"),
        }
    }

    pub(super) fn fence(self) -> Parsed<Fence> {
        Ok(Fence {
            token: hex(self.get("token")?)?,
            driver: name(self.get("driver")?),
            timeline: name(self.get("timeline")?),
            id: fence_id(self.get("fence")?)?,
            status: match self.get("status")? {
                "pending" => FenceStatus::Pending,
                "signalled" => FenceStatus::Signalled,
                errno => FenceStatus::Failed(decimal(errno)?),
            },
        })
    }

    /// Returns the items of a field that is a list. An empty one is left out.
    pub(super) fn list(self, key: &str) -> impl Iterator<Item = &'a str> {
        self.find(key).into_iter().flat_map(|list| list.split(','))
    }
}
