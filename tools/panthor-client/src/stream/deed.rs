// SPDX-License-Identifier: GPL-2.0

//! What a shader would do. Nothing here runs shader code, so it has to be told.

/// A kind of memory access. The values are those of the MMU's fault status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Access {
    Atomic = 0,
    Execute = 1,
    Read = 2,
    Write = 3,
}

/// What a piece of work does, other than finish at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Deed {
    /// It never ends.
    Endless,
    /// It takes this many milliseconds.
    TakeTime(u32),
    /// A shader core accesses the word at this offset in the work's buffer.
    Access(Access, u32),
    /// The tiler does.
    TilerAccess(Access, u32),
}

impl Deed {
    /// Marks the uniforms of a real shader: the other half of their 64-bit word is its deed.
    pub const MARK: u32 = 0x5ade_c0de;

    /// The word that stands for it. Its low 24 bits are the milliseconds, or the offset in words.
    ///
    /// # Panics
    ///
    /// If they do not fit.
    pub fn encode(self) -> u32 {
        let (kind, argument) = match self {
            Self::Endless => (0xd0, 0),
            Self::TakeTime(milliseconds) => (0xd1, milliseconds),
            Self::Access(access, offset) => (0xd4 + access as u32, offset / 4),
            Self::TilerAccess(access, offset) => (0xd8 + access as u32, offset / 4),
        };
        assert!(argument >> 24 == 0, "{self:?} is too large");
        (kind << 24) | argument
    }

    /// The deed that `word` stands for.
    pub fn decode(word: u32) -> Option<Self> {
        let (kind, argument) = (word >> 24, word & 0xff_ffff);
        let accesses = [Access::Atomic, Access::Execute, Access::Read, Access::Write];
        let access = accesses[kind as usize % 4];
        match kind {
            0xd0 => Some(Self::Endless),
            0xd1 => Some(Self::TakeTime(argument)),
            0xd4..=0xd7 => Some(Self::Access(access, 4 * argument)),
            0xd8..=0xdb => Some(Self::TilerAccess(access, 4 * argument)),
            _ => None,
        }
    }

    /// The uniforms by which a real shader declares it.
    pub fn uniforms(self) -> [u32; 2] {
        [Self::MARK, self.encode()]
    }
}
