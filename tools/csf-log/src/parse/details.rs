// SPDX-License-Identifier: GPL-2.0

//! The records of incidents, and of what a closer look has found of a queue.

use super::error::{not, too_many, Parsed};
use super::fields::{pair, Fields};
use super::words::{decimal, hex, one_of, unescaped};
use crate::limits::EXCERPT_ITEMS;
use csf_core::collections::list::List;
use csf_core::snapshot::fault::*;
use csf_core::snapshot::incident::*;
use csf_core::snapshot::name::Label;
use csf_core::snapshot::work::*;

pub(super) fn incident(fields: Fields<'_>) -> Parsed<Incident> {
    Ok(Incident {
        id: decimal(fields.get("id")?)?,
        page_fault: fields.optional("address", |address| page_fault(fields, hex(address)?))?,
        gpu_fault: fields.optional("gpu_fault", decimal)?.map(Exception),
        firmware: fields.optional("firmware", |symptom| firmware(fields, symptom))?,
    })
}

fn page_fault(fields: Fields<'_>, address: u64) -> Parsed<PageFault> {
    let mapping = || -> Parsed<Mapping> {
        Ok(Mapping {
            start: hex(fields.get("start")?)?,
            size: hex(fields.get("size")?)?,
            flags: MappingFlags(hex(fields.get("flags")?)?),
            label: fields.maybe("label", |label| Ok(Label::new(&unescaped(label))))?,
        })
    };
    let unmapped_ms = || decimal(fields.get("unmapped_ms")?);
    Ok(PageFault {
        address,
        status: hex(fields.get("status")?)?,
        is_firmwares: fields.flag("firmwares")?,
        buffer: match fields.get("buffer")? {
            "?" => None,
            "none" => Some(Surroundings::Empty),
            "mapped" => Some(Surroundings::Mapped(mapping()?)),
            "unmapped" => Some(Surroundings::Unmapped(mapping()?, unmapped_ms()?)),
            other => return not(other, "the state of a buffer"),
        },
    })
}

fn firmware(fields: Fields<'_>, symptom: &str) -> Parsed<Firmware> {
    let slot = || decimal(fields.get("slot")?);
    Ok(Firmware {
        symptom: match symptom {
            "crashed" => Symptom::Crashed(fields.maybe("code", decimal)?),
            "unrecoverable" => Symptom::Unrecoverable,
            "no-ping" => Symptom::NoPing,
            "no-status" => Symptom::NoStatus(slot()?),
            "no-state-change" => Symptom::NoStateChange(slot()?),
            "no-boot" => Symptom::NoBoot,
            // One that a later module has added is as good as none.
            _ => Symptom::Unknown,
        },
        reset: one_of(fields.get("reset")?, &Reset::ALL.map(|it| (it.token(), it)))?,
    })
}

fn ordinal(text: &str) -> Parsed<Ordinal> {
    let (number, of) = pair(text, '/', "number/count")?;
    Ok(Ordinal {
        number: decimal(number)?,
        of: decimal(of)?,
    })
}

pub(super) fn details(fields: Fields<'_>) -> Parsed<QueueDetails> {
    let fault = |word: &str| {
        Ok(StreamFault {
            word: hex(word)?,
            info: hex(fields.get("info")?)?,
            is_fatal: fields.flag("fatal")?,
            order: decimal(fields.get("order")?)?,
        })
    };
    let timeouts = Timeout::ALL.map(|it| (it.token(), it));
    Ok(QueueDetails {
        incident: fields.optional("incident", decimal)?,
        is_outsider: fields.optional("outsider", |_| fields.flag("outsider"))? == Some(true),
        fault: fields.optional("fault", fault)?,
        timeout: fields.optional("timeout", |token| one_of(token, &timeouts))?,
        heap: fields.optional("heap", |address| heap(fields, hex(address)?))?,
        job_progress: one_of(
            fields.get("pace")?,
            &JobProgress::ALL.map(|it| (it.token(), it)),
        )?,
        command_buffer: fields.optional("command_buffer", ordinal)?,
        work: None,
        excerpt: None,
    })
}

fn heap(fields: Fields<'_>, address: u64) -> Parsed<HeapRefusal> {
    let number = |key| decimal(fields.get(key)?);
    let limits = |chunks: &str| {
        Ok(HeapLimits {
            chunks: decimal(chunks)?,
            most_chunks: number("most_chunks")?,
            chunk_size: number("chunk_size")?,
            most_passes: number("most_passes")?,
        })
    };
    Ok(HeapRefusal {
        address,
        refused: number("refused")?,
        limits: fields.optional("chunks", limits)?,
        passes: number("passes")?,
        tiled_passes: number("tiled_passes")?,
    })
}

pub(super) fn work(fields: Fields<'_>) -> Parsed<Work> {
    Ok(Work {
        total: decimal(fields.get("total")?)?,
        done: fields.maybe("done", decimal)?,
        has_fragment: fields.flag("has_fragment")?,
        has_wait: fields.flag("has_wait")?,
        suspects: fields.optional("kind", |kind| suspects(fields, kind))?,
    })
}

fn suspects(fields: Fields<'_>, kind: &str) -> Parsed<Suspects> {
    let mut shaders = [None; Suspects::SHADERS];
    for (place, text) in shaders.iter_mut().zip(fields.list("shaders")) {
        let (address, hash) = pair(text, '/', "address/hash")?;
        *place = Some(Shader {
            address: hex(address)?,
            hash: Some(hash).filter(|&it| it != "?").map(hex).transpose()?,
        });
    }
    let workgroups = |text: &str| {
        let counts = text.split(',').map(decimal).collect::<Parsed<Vec<u32>>>()?;
        counts
            .try_into()
            .or_else(|_| not(text, "three counts of workgroups"))
    };
    Ok(Suspects {
        kind: one_of(kind, &WorkKind::ALL.map(|it| (it.token(), it)))?,
        first: ordinal(fields.get("first")?)?,
        last: decimal(fields.get("last")?)?,
        pass: fields.optional("pass", ordinal)?,
        has_others: fields.flag("has_others")?,
        workgroups: fields.optional("workgroups", workgroups)?,
        shaders,
        has_more_shaders: fields.flag("has_more_shaders")?,
    })
}

pub(super) fn excerpt(fields: Fields<'_>) -> Parsed<Excerpt> {
    fn list<T>(
        fields: Fields<'_>,
        key: &'static str,
        parse: fn(&str) -> Parsed<T>,
    ) -> Parsed<List<T>> {
        let items = fields.list(key).map(parse).collect::<Parsed<Vec<T>>>()?;
        match items.len() {
            ..=EXCERPT_ITEMS => Ok(List::collect(items)?),
            _ => too_many(EXCERPT_ITEMS, key),
        }
    }
    Ok(Excerpt {
        position: hex(fields.get("position")?)?,
        start: hex(fields.get("start")?)?,
        words: list(fields, "words", hex)?,
        registers: list(fields, "registers", |text| {
            let (number, value) = pair(text, '/', "register/value")?;
            Ok((decimal(number)?, hex(value)?))
        })?,
    })
}
