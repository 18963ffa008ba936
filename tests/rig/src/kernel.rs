// SPDX-License-Identifier: GPL-2.0

//! The guest kernels, and building the module for them.

use crate::host::{self, Run};
use anyhow::Result;
use clap::{Args, ValueEnum};
use std::path::PathBuf;
use std::process::Command;
use std::{fmt, fs};

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub(crate) enum Kernel {
    /// Debian's own binary
    #[default]
    Stock,
    /// Debian's own binary with 16 KiB pages
    #[value(name = "stock-16k")]
    Stock16k,
    /// With KUnit, KASAN, lockdep, kmemleak, fault injection and sw_sync
    Debug,
    /// The debug kernel without its checkers
    Bench,
}

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct ModuleBuild {
    /// Build the KUnit suites into the module
    #[arg(long)]
    pub(crate) kunit: bool,
    /// Build with Clippy, and deny warnings
    #[arg(long)]
    pub(crate) clippy: bool,
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

fn from_cache(name: &str) -> Result<PathBuf> {
    let mut script = host::command(host::checkout("scripts/kernel"));
    Ok(script.arg(name).read()?.trim_end().into())
}

/// Returns the source tree of all the kernels.
pub(crate) fn source() -> Result<PathBuf> {
    from_cache("source")
}

/// Returns the directory with Debian's packages of the kernel, and its source.
pub(crate) fn packages() -> Result<PathBuf> {
    from_cache("packages")
}

/// Returns the supported series that apt has. The first is the default.
pub(crate) fn offered_series() -> Result<Vec<String>> {
    let list = from_cache("offered")?;
    Ok(list.to_string_lossy().lines().map(Into::into).collect())
}

/// Makes the kernels that `make test` needs, in the order in which it does.
pub(crate) fn prepare_all() -> Result<()> {
    Kernel::Debug.directory()?;
    for series in offered_series()? {
        let mut script = host::command(host::checkout("scripts/kernel"));
        script.env("MALI_CSF_SYNC_SERIES", series);
        script.arg("stock").read()?;
    }
    Ok(())
}

impl Kernel {
    /// Returns the directory with `Image`, `modules/` and `build/`, making it on first use.
    pub(crate) fn directory(self) -> Result<PathBuf> {
        from_cache(&self.to_string())
    }

    /// Returns what `uname -r` prints in the guest.
    pub(crate) fn release(self) -> Result<String> {
        let header = self
            .directory()?
            .join("build/include/generated/utsrelease.h");
        let header = fs::read_to_string(header)?;
        Ok(header.split('"').nth(1).unwrap_or_default().to_owned())
    }

    /// Returns where Kbuild puts the objects of this kind of build.
    pub(crate) fn module_directory(self, build: ModuleBuild) -> Result<PathBuf> {
        let kunit = if build.kunit { "-kunit" } else { "" };
        let clippy = if build.clippy { "-clippy" } else { "" };
        let kernel = self.directory()?;
        let series = kernel
            .iter()
            .nth_back(1)
            .unwrap_or_default()
            .to_string_lossy();
        host::build_directory(&format!("module/{series}-{self}{kunit}{clippy}"))
    }

    /// Prepares Kbuild's `make` for the module, with no goal yet.
    pub(crate) fn kbuild(self, build: ModuleBuild) -> Result<Command> {
        let kernel = self.directory()?;
        let mut make = host::command("make");
        make.args(["--silent", "-j2", "-C"])
            .arg(kernel.join("build"))
            .arg(format!("M={}", host::checkout("").display()))
            .arg(format!("MO={}", self.module_directory(build)?.display()))
            .args(fs::read_to_string(kernel.join("make-flags"))?.split_whitespace())
            // There is no vmlinux to make BTF against, and Kbuild would say so each time.
            .arg("CONFIG_DEBUG_INFO_BTF_MODULES=");
        if build.kunit {
            make.arg("KUNIT=1");
        }
        if build.clippy {
            make.args(["CLIPPY=1", "KRUSTFLAGS=-Dwarnings", "KCFLAGS=-Werror"]);
        } else {
            // The guest gets a stripped module anyway.
            make.arg("KRUSTFLAGS=-Cdebuginfo=0");
        }
        Ok(make)
    }

    /// Builds the module, and returns its path.
    pub(crate) fn build_module(self, build: ModuleBuild) -> Result<PathBuf> {
        self.kbuild(build)?.arg("modules").run()?;
        Ok(self.module_directory(build)?.join("mali_csf_sync.ko"))
    }
}
