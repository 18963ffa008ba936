// SPDX-License-Identifier: GPL-2.0

//! Building on a board that has Debian's headers, which lack the Rust metadata.

use super::{board, copy_of_checkout, expect, guest, reject, shell, GRUMBLES};
use crate::kernel::Kernel;
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::fs;
use std::path::Path;

pub(super) fn plain_make() -> Result<()> {
    let release = Kernel::Stock.release()?;
    let copy = copy_of_checkout("plain-make")?;
    board::enter()?;
    let files = shell(&copy, "find . | sort", &[])?;
    reject(&shell(&copy, "make", &[])?, GRUMBLES)?;
    let log = guest::load("plain-make", &copy.join("mali_csf_sync.ko"))?;
    expect(&log, &[guest::PANTHORS_RECORDS])?;

    // With the metadata cached, the source package may go.
    let again = shell(&copy, "rm /usr/src/linux-source-*.tar.xz; make", &[])?;
    reject(&again, &["Making the Rust metadata", "RUSTC"])?;

    // As under sudo: another cache, and another rustc.
    let install = "MALI_CSF_SYNC_CACHE=/nonexistent RUSTC=false make install
        modinfo -k $(uname -r) -F filename mali_csf_sync";
    let installed = shell(&copy, install, &[])?;
    let path = format!("\n/lib/modules/{release}/updates/mali_csf_sync.ko.xz\n");
    expect(&installed, &[&path])?;
    reject(&installed, GRUMBLES)?;

    shell(
        &copy,
        "env -u MALI_CSF_SYNC_IN_ROOT make rust-analyzer",
        &[],
    )?;
    check_editor_project(&copy)?;

    let left = shell(&copy, "make -s clean; find . | sort", &[])?;
    ensure!(left == files, "make clean left or lost files:\n{left}");
    Ok(())
}

fn check_editor_project(checkout: &Path) -> Result<()> {
    let project: Value = serde_json::from_slice(&fs::read(checkout.join("rust-project.json"))?)?;
    let crates = project["crates"].as_array().context("no crates")?;
    let path = |value: &Value| Path::new(value.as_str().unwrap_or_default()).to_owned();
    let find = |name: &str| crates.iter().position(|c| c["display_name"] == name);
    let module = &crates[find("mali_csf_sync").context("the module is not a crate")?];

    let dependencies = module["deps"].as_array().context("no dependencies")?;
    let kernel = find("kernel").context("the kernel is not a crate")?;
    let uses_kernel = dependencies.iter().any(|used| used["crate"] == kernel);
    ensure!(uses_kernel, "the module does not depend on the kernel");
    expect(&module["cfg"].to_string(), &["\"CONFIG_SYNC_FILE\""])?;

    let bindings = path(&module["env"]["MALI_CSF_SYNC_OBJ"]).join("bindings_generated.rs");
    let roots = crates.iter().map(|c| path(&c["root_module"]));
    for file in roots.chain([bindings]) {
        ensure!(file.is_file(), "the project names {}", file.display());
    }
    Ok(())
}

pub(super) fn dkms() -> Result<()> {
    let release = Kernel::Stock.release()?;
    let packages = guest::make_packages(&[Kernel::Stock], "release")?;
    board::enter()?;
    let install = r#"
        mkdir -p "$1/prepared" /var/cache/mali_csf_sync
        ln -s "$1/prepared" /var/cache/mali_csf_sync/
        env -i PATH="$PATH" dpkg -i mali-csf-sync-dkms_*.deb
        dkms status
        cat /usr/include/mali_csf_sync.h /usr/lib/udev/rules.d/60-mali-csf-sync.rules"#;
    let output = shell(&packages, install, &[&board::cache()?])?;
    expect(&output, &[&format!("{release}, aarch64: installed")])?;
    let module = format!("/lib/modules/{release}/updates/dkms/mali_csf_sync.ko");
    let module = shell(&packages, "ls $1*", &[&module])?;
    let log = guest::load("dkms", Path::new(module.trim_end()))?;
    expect(&log, &[guest::PANTHORS_RECORDS])?;

    // The check refuses the first kernel. The second passes it, and fails to compile.
    let add_kernel = r#"
        mkdir -p /lib/modules/$1/build && cd "$_"
        cp -r "$2"/{Makefile,Module.symvers,.config,include} .
        ln -s "$2"/{rust,scripts} .
        touch .kernelvariables
        sed -i "s|$2|$PWD|" Makefile
        sed -i "/^$3=/d" include/config/auto.conf
        for hook in postinst header_postinst; do /etc/kernel/$hook.d/dkms $1; done"#;
    let tree = Kernel::Stock.directory()?.join("build");
    for (other, removed, reason) in [
        (
            format!("{release}-no-rust"),
            "CONFIG_RUST",
            "built without CONFIG_RUST",
        ),
        (format!("{release}-broken"), "", "fatal error: "),
    ] {
        let output = shell(&packages, add_kernel, &[&other, &tree, &removed])?;
        let skipped = format!("Autoinstall on {other} was skipped");
        let retry = format!("sudo dkms autoinstall -k {other}");
        expect(&output, &[reason, &retry, &skipped])?;
    }

    let remove = "dpkg -r mali-csf-sync-dkms >/dev/null
        find /lib/modules/ /usr/{include,lib/udev,share,src} /var/{cache,lib/dkms} -name 'mali[-_]csf*'";
    reject(&shell(&packages, remove, &[])?, &["mali"])
}
