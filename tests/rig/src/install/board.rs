// SPDX-License-Identifier: GPL-2.0

//! The toolchain root, made to look like a board that runs Debian's kernel.
//!
//! The tools stay the host's own, so the compiler is still a cross compiler.

use super::shell;
use crate::host;
use crate::kernel::{self, Kernel};
use anyhow::{Context, Result};
use rustix::mount::{mount, mount_bind, mount_remount, MountFlags};
use std::ffi::CString;
use std::path::PathBuf;
use std::{env, fs};

/// Returns the cache that holds the toolchain root.
pub(super) fn cache() -> Result<PathBuf> {
    Ok(env::var("MALI_CSF_SYNC_CACHE")?.into())
}

/// Makes the root writable, with the changes kept in memory, and adds Debian's headers to it.
/// The process must have a mount namespace of its own.
pub(super) fn enter() -> Result<()> {
    let release = Kernel::Stock.release()?;
    let packages = kernel::packages()?;
    // Nothing that sees the changed root may remake a kernel that other runs use.
    let kernels = cache()?.join("kernels");
    let read_only = MountFlags::BIND | MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    mount_bind(&kernels, &kernels)
        .and_then(|()| mount_remount(&kernels, read_only, ""))
        .context("protecting the kernels")?;

    let changes = host::build_directory("install/board")?;
    mount("tmpfs", &changes, "tmpfs", MountFlags::empty(), None).context("mounting a tmpfs")?;
    for name in ["etc", "usr", "var"] {
        let lower = cache()?.join("root").join(name);
        let (upper, work) = (changes.join(name), changes.join(format!("{name}.work")));
        fs::create_dir(&upper)?;
        fs::create_dir(&work)?;
        let [lower, upper, work] = [&lower, &upper, &work].map(|path| path.display());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work},userxattr");
        let options = CString::new(options)?;
        let target = format!("/{name}");
        mount("overlay", target, "overlay", MountFlags::empty(), &*options)
            .context("mounting an overlay")?;
    }

    // /usr/sbin comes first in the PATH.
    let script = r#"
        dpkg-deb --fsys-tarfile "$2"/linux-headers-"$1"_*.deb | tar -x -C / ./usr
        dpkg-deb --fsys-tarfile "$2"/linux-source-*.deb | tar -x -C / ./usr/src
        { dpkg-deb -f "$2"/linux-source-*.deb Package Version Architecture Maintainer Description
          printf 'Status: install ok installed\n\n'; } >>/var/lib/dpkg/status
        touch /var/lib/dpkg/info/$(dpkg-deb -f "$2"/linux-source-*.deb Package).{list,md5sums}
        touch /lib/modules/$1/modules.{order,builtin,builtin.modinfo}
        depmod "$1"
        cat >/usr/sbin/uname <<END
#!/bin/sh
case \$1 in -m) echo aarch64 ;; -r) echo $1 ;; *) exec /usr/bin/uname "\$@" ;; esac
END
        chmod +x /usr/sbin/uname
        ln -s /usr/bin/aarch64-linux-gnu-strip /usr/sbin/strip"#;
    shell(&changes, script, &[&release, &packages]).map(drop)
}
