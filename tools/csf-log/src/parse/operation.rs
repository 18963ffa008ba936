// SPDX-License-Identifier: GPL-2.0

//! The lines of `csf_sync`, whose commands kbase prints in much the same way.

use super::error::{not, Parsed};
use super::words::{decimal, hex, one_of, queue_id, truncation, Words};
use csf_core::collections::list::Boxed;
use csf_core::snapshot::name::Name;
use csf_core::snapshot::*;
use memchr::memrchr_iter;

/// What a line says about its queue.
pub(crate) enum Entry {
    Operation(Command),
    Truncated(Truncation),
}

/// An operation, and the slot that its line names.
pub(crate) struct Command {
    pub(crate) operation: Operation,
    pub(crate) slot: Option<u8>,
}

/// Parses `queue:NAME`, and returns the rest.
pub(crate) fn queue(line: &str) -> Parsed<(QueueId, Words<'_>)> {
    let mut words = Words(line);
    Ok((queue_id(words.field("queue:")?)?, words))
}

/// Parses what follows the queue's name.
pub(crate) fn entry(id: QueueId, mut words: Words<'_>) -> Parsed<Entry> {
    if words.skip("truncated:") {
        return truncation(words.0).map(Entry::Truncated);
    }
    let started = started(&mut words)?;
    command(id, started, words).map(Entry::Operation)
}

pub(crate) fn started(words: &mut Words<'_>) -> Parsed<bool> {
    one_of(words.field("exec:")?, &[("S", true), ("P", false)])
}

/// Parses from `cmd:` to the end.
pub(crate) fn command(id: QueueId, started: bool, mut words: Words<'_>) -> Parsed<Command> {
    use SyncOp::*;
    const WAITS: &[(&str, SyncOp)] = &[
        ("le", WaitLe),
        ("gt", WaitGt),
        ("ge", WaitGe),
        ("??", WaitUnknown),
    ];
    const UPDATES: &[(&str, SyncOp)] = &[
        ("set", Set),
        ("add", Add),
        ("??", UpdateUnknown),
        ("???", UpdateUnknown),
    ];

    let mut slot = None;
    let action = match (id, words.field("cmd:")?) {
        (QueueId::Gpu { .. }, kind) => {
            let kinds = [
                ("SYNC_WAIT", WAITS),
                ("SYNC_SET", &UPDATES[..1]),
                ("SYNC_ADD", &UPDATES[1..2]),
            ];
            let ops = one_of(kind, &kinds)?;
            slot = match words.field("slot:")? {
                "-" => None,
                number => Some(decimal(number)?),
            };
            sync(&mut words, ops, &[16])?
        }
        (_, "CQS_WAIT_OPERATION") => sync(&mut words, WAITS, &[8, 16])?,
        (_, "CQS_SET_OPERATION") => sync(&mut words, UPDATES, &[8, 16])?,
        (_, "FENCE_WAIT") => Action::FenceWait {
            fence: Boxed::new(fence(&mut words)?)?,
            members: Span::default(),
        },
        (_, "FENCE_SIGNAL") => Action::FenceSignal(Boxed::new(fence(&mut words)?)?),
        (_, "ERROR_BARRIER") => Action::ErrorBarrier,
        (_, other) => return not(other, "a KCPU command"),
    };
    let operation = Operation {
        started,
        conditional: words.skip("path:conditional"),
        action,
    };
    words.end().map(|()| Command { operation, slot })
}

/// Parses `0x` and one of these counts of digits, so that a cut cannot pass for a smaller number.
#[inline(always)]
pub(crate) fn padded(text: &str, digits: &[usize]) -> Parsed<u64> {
    match text.strip_prefix("0x") {
        Some(number) if digits.contains(&number.len()) => hex(number),
        _ => not_padded(text, digits),
    }
}

#[cold]
fn not_padded(text: &str, digits: &[usize]) -> Parsed<u64> {
    let counts: Vec<_> = digits.iter().map(usize::to_string).collect();
    not(text, &format!("0x and {} digits", counts.join(" or ")))
}

#[inline(always)]
fn if_available(text: &str, digits: &[usize]) -> Parsed<Option<u64>> {
    match text {
        "(unavailable)" => Ok(None),
        _ => padded(text, digits).map(Some),
    }
}

fn sync(words: &mut Words<'_>, ops: &[(&str, SyncOp)], digits: &[usize]) -> Parsed<Action> {
    let address = if_available(words.field("obj:")?, &[16])?;
    let value = if_available(words.field("live_value:")?, &[16])?;
    words.expect("|")?;
    let op = one_of(words.field("op:")?, ops)?;
    let argument = words.field("arg_value:")?;
    let width = match argument.len() - argument.len().min("0x".len()) {
        8 => Width::Bits32,
        _ => Width::Bits64,
    };
    let argument = if_available(argument, digits)?;
    Ok(Action::Sync(access(op, width, address, argument, value)))
}

/// Returns an access of which no more is known than a line shows.
pub(crate) fn access(
    op: SyncOp,
    width: Width,
    address: Option<u64>,
    argument: Option<u64>,
    value: Option<u64>,
) -> SyncAccess {
    SyncAccess {
        op,
        width,
        address,
        argument,
        live: value.map(|value| LiveValue {
            value,
            error: 0,
            possibly_old: false,
        }),
        inferred: false,
        propagates_error: false,
        purpose: None,
    }
}

fn fence(words: &mut Words<'_>) -> Parsed<Fence> {
    // %pK pads to 8 digits on a 32-bit kernel, and early in boot it prints no number at all.
    let token = hex(words.field("obj:")?).unwrap_or(0);
    let signalled = padded(words.field("live_value:")?, &[8])? != 0;
    words.expect("|")?;
    words.expect("timeline_name:")?;
    // kbase does not escape the name, so it may hold spaces.
    let mut keys = memrchr_iter(b':', words.0.as_bytes()).map(|colon| &words.0[..colon]);
    let Some(before) = keys.find_map(|key| key.strip_suffix("timeline_context")) else {
        return not("", "\"timeline_context:\"");
    };
    let timeline = Name::parse(before.trim_ascii_end());
    words.0 = &words.0[before.len()..];
    let id = FenceId {
        context: padded(words.field("timeline_context:")?, &[16])?,
        seqno: padded(words.field("fence_seqno:")?, &[16])?,
    };
    let status = match (words.skip("status:"), signalled) {
        (true, _) => FenceStatus::Failed(decimal(words.word())?),
        (false, true) => FenceStatus::Signalled,
        (false, false) => FenceStatus::Pending,
    };
    Ok(Fence {
        token,
        driver: Name::default(),
        timeline,
        id,
        status,
    })
}
