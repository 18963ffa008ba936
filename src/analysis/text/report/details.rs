// SPDX-License-Identifier: GPL-2.0

//! The records of incidents, and of what a closer look has found of a queue.

use super::record::Record;
use crate::analysis::snapshot::fault::{Mapping, PageFault, Surroundings};
use crate::analysis::snapshot::incident::{
    Firmware, HeapRefusal, Incident, QueueDetails, Symptom, Timeout,
};
use crate::analysis::snapshot::work::{Excerpt, Ordinal, Suspects, Work};
use core::fmt::{self, Write};

pub(super) fn write_incident(out: &mut dyn Write, incident: &Incident) -> fmt::Result {
    let mut record = Record::new(out, "incident")?;
    record.field("id", &incident.id)?;
    record.optional("gpu_fault", incident.gpu_fault.map(|it| it.0))?;
    if let Some(fault) = &incident.page_fault {
        record.page_fault(fault)?;
    }
    if let Some(firmware) = incident.firmware {
        record.firmware(firmware)?;
    }
    record.end()
}

/// Returns how many records [`write`] writes.
pub(super) fn count(details: &QueueDetails) -> usize {
    1 + usize::from(details.work.is_some()) + usize::from(details.excerpt.is_some())
}

pub(super) fn write(out: &mut dyn Write, details: &QueueDetails) -> fmt::Result {
    let mut record = Record::new(out, "close-up")?;
    record.optional("incident", details.incident)?;
    record.optional("outsider", details.is_outsider.then_some(1))?;
    record.field("pace", &details.job_progress.token())?;
    record.ordinal("command_buffer", details.command_buffer)?;
    if let Some(fault) = details.fault {
        record.hex("fault", Some(fault.word.into()))?;
        record.hex("info", Some(fault.info))?;
        record.flag("fatal", fault.is_fatal)?;
        record.field("order", &fault.order)?;
    }
    record.optional("timeout", details.timeout.map(Timeout::token))?;
    if let Some(heap) = &details.heap {
        record.heap(heap)?;
    }
    record.end()?;
    (details.work.iter()).try_for_each(|work| write_work(out, work))?;
    (details.excerpt.iter()).try_for_each(|excerpt| write_excerpt(out, excerpt))
}

fn write_work(out: &mut dyn Write, work: &Work) -> fmt::Result {
    let mut record = Record::new(out, "work")?;
    record.field("total", &work.total)?;
    record.maybe("done", work.done)?;
    record.flag("has_fragment", work.has_fragment)?;
    record.flag("has_wait", work.has_wait)?;
    if let Some(suspects) = &work.suspects {
        record.suspects(suspects)?;
    }
    record.end()
}

fn write_excerpt(out: &mut dyn Write, excerpt: &Excerpt) -> fmt::Result {
    let mut record = Record::new(out, "excerpt")?;
    record.hex("position", Some(excerpt.position))?;
    record.hex("start", Some(excerpt.start))?;
    record.list("words", excerpt.words.iter(), |out, word| {
        write!(out, "{word:#x}")
    })?;
    record.list(
        "registers",
        excerpt.registers.iter(),
        |out, (number, value)| write!(out, "{number}/{value:#x}"),
    )?;
    record.end()
}

impl Record<'_> {
    fn ordinal(&mut self, key: &str, ordinal: Option<Ordinal>) -> fmt::Result {
        self.list(key, ordinal, |out, it| {
            write!(out, "{}/{}", it.number, it.of)
        })
    }

    fn page_fault(&mut self, fault: &PageFault) -> fmt::Result {
        self.hex("address", Some(fault.address))?;
        self.hex("status", Some(fault.status.into()))?;
        self.flag("firmwares", fault.is_firmwares)?;
        let (buffer, mapping) = match &fault.buffer {
            None => ("?", None),
            Some(Surroundings::Empty) => ("none", None),
            Some(Surroundings::Mapped(mapping)) => ("mapped", Some(mapping)),
            Some(Surroundings::Unmapped(mapping, ms)) => {
                self.field("unmapped_ms", ms)?;
                ("unmapped", Some(mapping))
            }
        };
        self.field("buffer", &buffer)?;
        mapping.map_or(Ok(()), |mapping| self.mapping(mapping))
    }

    fn mapping(&mut self, mapping: &Mapping) -> fmt::Result {
        self.hex("start", Some(mapping.start))?;
        self.hex("size", Some(mapping.size))?;
        self.hex("flags", Some(mapping.flags.0.into()))?;
        self.maybe("label", mapping.label.as_ref().map(|label| label.as_word()))
    }

    fn firmware(&mut self, firmware: Firmware) -> fmt::Result {
        self.field("firmware", &firmware.symptom.token())?;
        match firmware.symptom {
            Symptom::Crashed(code) => self.maybe("code", code),
            Symptom::NoStatus(slot) | Symptom::NoStateChange(slot) => self.field("slot", &slot),
            _ => Ok(()),
        }?;
        self.field("reset", &firmware.reset.token())
    }

    fn heap(&mut self, heap: &HeapRefusal) -> fmt::Result {
        self.hex("heap", Some(heap.address))?;
        self.field("refused", &heap.refused)?;
        self.field("passes", &heap.passes)?;
        self.field("tiled_passes", &heap.tiled_passes)?;
        let Some(limits) = heap.limits else {
            return Ok(());
        };
        self.field("chunks", &limits.chunks)?;
        self.field("most_chunks", &limits.most_chunks)?;
        self.field("chunk_size", &limits.chunk_size)?;
        self.field("most_passes", &limits.most_passes)
    }

    fn suspects(&mut self, suspects: &Suspects) -> fmt::Result {
        self.field("kind", &suspects.kind.token())?;
        self.ordinal("first", Some(suspects.first))?;
        self.field("last", &suspects.last)?;
        self.ordinal("pass", suspects.pass)?;
        self.flag("has_others", suspects.has_others)?;
        let workgroups = suspects.workgroups.into_iter().flatten();
        self.list("workgroups", workgroups, |out, count| {
            write!(out, "{count}")
        })?;
        self.list(
            "shaders",
            suspects.shaders.iter().flatten(),
            |out, shader| {
                write!(out, "{:#x}/", shader.address)?;
                match shader.hash {
                    Some(hash) => write!(out, "{hash:#x}"),
                    None => out.write_str("?"),
                }
            },
        )?;
        self.flag("has_more_shaders", suspects.has_more_shaders)
    }
}
