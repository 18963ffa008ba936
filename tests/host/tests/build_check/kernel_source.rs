// SPDX-License-Identifier: GPL-2.0

//! Where the rig gets a kernel's source, and what it says if apt has none.

use crate::machine::output;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// A cache that has only the marks of a toolchain root, and a tiny kernel tree beside it.
struct Place(TempDir);

impl Place {
    fn new() -> Self {
        let place = Self(TempDir::new().unwrap());
        place.write("cache/root/.stamp", "");
        place.write("cache/root/var/lib/dpkg/status", "");
        place.write("linux/rust/kernel/lib.rs", "first");
        place.write("linux/Makefile", "mrproper:\n\trm -f .config\n");
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), text).unwrap();
    }

    /// Returns the directory that `scripts/kernel` prints, or what it has complained of.
    fn kernel(&self, name: &str, source: Option<&str>) -> Result<PathBuf, String> {
        let mut script = Command::new("../../scripts/kernel");
        script.arg(name).env_clear().env("PATH", "/usr/bin");
        script.env("MALI_CSF_SYNC_IN_ROOT", "1");
        script.env("MALI_CSF_SYNC_CACHE", self.path("cache"));
        script.envs(source.map(|it| ("MALI_CSF_SYNC_SOURCE", self.path(it))));
        let output = script.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        match output.status.success() {
            true => Ok(text(output.stdout).trim_end().into()),
            false => Err(text(output.stderr)),
        }
    }
}

fn crate_root(source: &Path) -> String {
    fs::read_to_string(source.join("rust/kernel/lib.rs")).unwrap()
}

#[test]
fn a_tree_is_copied_clean_and_again_when_it_changes() {
    let place = Place::new();
    place.write("linux/.config", "");
    let copy = place.kernel("source", Some("linux")).unwrap();
    assert_eq!(crate_root(&copy), "first");
    assert!(!copy.join(".config").exists() && place.path("linux/.config").exists());
    place.write("linux/rust/kernel/lib.rs", "second");
    let copy = place.kernel("source", Some("linux")).unwrap();
    assert_eq!(crate_root(&copy), "second");
}

#[test]
fn a_tarball_is_unpacked_and_has_no_stock_kernel() {
    let place = Place::new();
    let top = place.path("").display().to_string();
    let tarball = format!("{top}/linux.tar.xz");
    output("tar", &["-C", &top, "-caf", &tarball, "linux"]);
    let copy = place.kernel("source", Some("linux.tar.xz")).unwrap();
    assert_eq!(crate_root(&copy), "first");
    let refusal = place.kernel("stock", Some("linux.tar.xz")).unwrap_err();
    assert!(refusal.contains("use --kernel debug or bench"), "{refusal}");
}

#[test]
fn a_tree_without_rust_is_refused() {
    let place = Place::new();
    fs::remove_dir_all(place.path("linux/rust")).unwrap();
    let refusal = place.kernel("source", Some("linux")).unwrap_err();
    assert!(
        refusal.contains("is not the source of a Linux"),
        "{refusal}"
    );
}

#[test]
fn an_apt_with_no_supported_kernel_is_named_and_not_remembered() {
    let place = Place::new();
    let digest = output("sha256sum", &["../../scripts/module.d/series"]);
    place.write("cache/kernels/offered/.stamp", &digest[..16]);
    place.write("cache/kernels/offered/offered", "");
    let refusal = place.kernel("debug", None).unwrap_err();
    assert!(refusal.contains("apt has no supported kernel"), "{refusal}");
    assert!(refusal.contains("--source"), "{refusal}");
    assert!(!place.path("cache/kernels/offered/.stamp").exists());
}
