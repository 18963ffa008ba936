// SPDX-License-Identifier: GPL-2.0

//! Debian's arm64 packages, from which the guest's files are picked.

use crate::host::{self, Run};
use anyhow::Result;
use clap::ValueEnum;
use std::path::PathBuf;

/// A directory in which some packages, and all that they depend on, are unpacked.
pub(crate) struct Packages(PathBuf);

impl Packages {
    /// Returns the packages that come with the toolchain root.
    pub(crate) fn base() -> Self {
        Self("/opt/guest".into())
    }

    /// Returns a set of `scripts/guest.d`, fetching it on first use.
    pub(crate) fn fetch(set: &str) -> Result<Self> {
        let mut script = host::command(host::checkout("scripts/guest-packages"));
        Ok(Self(script.arg(set).read()?.trim_end().into()))
    }

    /// Fetches each set that the cache lacks.
    pub(crate) fn fetch_all() -> Result<()> {
        let lists = host::project_files(&["scripts/guest.d/*.packages"])?;
        let mut sets = lists.iter().filter_map(|list| list.file_stem()?.to_str());
        sets.try_for_each(|set| Self::fetch(set).map(drop))
    }

    /// Returns where the file that the packages install as `path` is.
    pub(crate) fn file(&self, path: &str) -> PathBuf {
        self.0.join(path)
    }
}

/// Whose PanVK the guest has.
#[derive(Clone, Copy, Default, ValueEnum)]
pub(crate) enum Mesa {
    /// Debian 13's own, 25.0
    Stable,
    /// That of Debian 13's backports
    #[default]
    Backports,
}

impl Mesa {
    pub(crate) fn packages(self) -> Result<Packages> {
        match self {
            Self::Stable => Packages::fetch("mesa-stable"),
            Self::Backports => Ok(Packages::base()),
        }
    }
}
