// SPDX-License-Identifier: GPL-2.0

//! One line `csf.KIND key=value... ;` of a full report. `?` is a value that is not known.

use crate::analysis::snapshot::{AddressSpace, Fence, FenceStatus, Span};
use core::fmt::{self, Display, Write};

/// A line that is being written.
pub(super) struct Record<'w>(&'w mut dyn Write);

impl<'w> Record<'w> {
    pub(super) fn new(out: &'w mut dyn Write, kind: &str) -> Result<Self, fmt::Error> {
        write!(out, "csf.{kind}")?;
        Ok(Self(out))
    }

    pub(super) fn field(&mut self, key: &str, value: &dyn Display) -> fmt::Result {
        write!(self.0, " {key}={value}")
    }

    /// Writes a field that is left out where it is 0.
    pub(super) fn count(&mut self, key: &str, value: usize) -> fmt::Result {
        self.optional(key, Some(value).filter(|&value| value != 0))
    }

    /// Writes a field that is left out where it does not apply.
    pub(super) fn optional(&mut self, key: &str, value: Option<impl Display>) -> fmt::Result {
        value.map_or(Ok(()), |value| self.field(key, &value))
    }

    /// Writes a field whose value is a list, unless that is empty.
    pub(super) fn list<T>(
        &mut self,
        key: &str,
        items: impl IntoIterator<Item = T>,
        write: impl Fn(&mut dyn Write, T) -> fmt::Result,
    ) -> fmt::Result {
        for (index, item) in items.into_iter().enumerate() {
            match index {
                0 => write!(self.0, " {key}="),
                _ => self.0.write_str(","),
            }?;
            write(self.0, item)?;
        }
        Ok(())
    }

    pub(super) fn flag(&mut self, key: &str, value: bool) -> fmt::Result {
        self.field(key, &u8::from(value))
    }

    pub(super) fn maybe(&mut self, key: &str, value: Option<impl Display>) -> fmt::Result {
        match value {
            Some(value) => self.field(key, &value),
            None => self.field(key, &'?'),
        }
    }

    pub(super) fn hex(&mut self, key: &str, value: Option<u64>) -> fmt::Result {
        match value {
            Some(value) => self.field(key, &format_args!("{value:#x}")),
            None => self.field(key, &'?'),
        }
    }

    pub(super) fn span(&mut self, key: &str, span: Span) -> fmt::Result {
        self.field(key, &format_args!("{}+{}", span.start, span.len))
    }

    pub(super) fn space(&mut self, key: &str, space: AddressSpace) -> fmt::Result {
        match space {
            AddressSpace::Kcpu(number) => self.field(key, &format_args!("kcpu-{number}")),
            AddressSpace::Gpu(number) => self.field(key, &format_args!("gpu-{number}")),
        }
    }

    pub(super) fn fence(&mut self, fence: &Fence) -> fmt::Result {
        self.field("fence", &fence.id)?;
        self.field("driver", &fence.driver)?;
        self.field("timeline", &fence.timeline)?;
        self.hex("token", Some(fence.token))?;
        match fence.status {
            FenceStatus::Pending => self.field("status", &"pending"),
            FenceStatus::Signalled => self.field("status", &"signalled"),
            FenceStatus::Failed(errno) => self.field("status", &errno),
        }
    }

    /// Ends the line with a mark, so that a cut cannot pass for a shorter number.
    pub(super) fn end(self) -> fmt::Result {
        self.0.write_str(" ;\n")
    }
}
