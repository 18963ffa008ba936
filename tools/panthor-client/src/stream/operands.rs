// SPDX-License-Identifier: GPL-2.0

//! The choices that an instruction encodes.

/// The size of a sync object's value. Its error word follows the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Width {
    /// An object of 8 bytes.
    Bits32,
    /// An object of 16 bytes.
    Bits64,
}

impl Width {
    /// The size of the value, which is also the offset of the error word.
    pub fn bytes(self) -> u64 {
        match self {
            Self::Bits32 => 4,
            Self::Bits64 => 8,
        }
    }
}

/// What a branch or a wait tests. The values are the encodings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Condition {
    /// `<=`
    LessOrEqual = 0,
    /// `>`
    Greater = 1,
    /// `==`, for branches only.
    Equal = 2,
    /// `!=`, for branches only.
    NotEqual = 3,
    /// `<`, for branches only.
    Less = 4,
    /// `>=`
    GreaterOrEqual = 5,
    /// For branches only.
    Always = 6,
}

impl Condition {
    /// Every condition, in the order of their encodings.
    pub const ALL: [Self; 7] = [
        Self::LessOrEqual,
        Self::Greater,
        Self::Equal,
        Self::NotEqual,
        Self::Less,
        Self::GreaterOrEqual,
        Self::Always,
    ];

    /// Whether `left` stands in this relation to `right`.
    pub fn holds<T: Ord>(self, left: T, right: T) -> bool {
        match self {
            Self::LessOrEqual => left <= right,
            Self::Greater => left > right,
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::Less => left < right,
            Self::GreaterOrEqual => left >= right,
            Self::Always => true,
        }
    }
}

/// What kind of work an instruction starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum RunKind {
    /// RUN_COMPUTE, direct or not.
    Dispatch,
    /// RUN_IDVS, RUN_TILING or RUN_FULLSCREEN.
    Draw,
    /// FINISH_TILING, which ends the draws of a pass.
    EndOfTiling,
    /// RUN_FRAGMENT.
    Fragment,
}

/// What a stream tells the firmware about a tiler heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeapStep {
    /// The draws of a pass begin.
    PassBegun,
    /// They are all tiled.
    PassTiled,
    /// What is tiled of the oldest pass has been drawn, so its chunks are free.
    ChunksFreed,
    /// The oldest pass is over.
    PassDrawn,
}
