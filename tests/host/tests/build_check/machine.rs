// SPDX-License-Identifier: GPL-2.0

//! A kernel tree and a `PATH` that pass `make check-kernel`, for tests to spoil.

use std::fs;
use std::os::unix::fs::{symlink, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

const AUTO_CONF: &str = "include/config/auto.conf";
const OPTIONS: &str =
    "ARM64 CC_IS_GCC MODULES RUST DEBUG_FS SYNC_FILE DEV_COREDUMP KPROBES TRACEPOINTS";

/// A machine with the few files of a kernel tree that the check reads, and the real tools.
pub(crate) struct Machine(TempDir);

/// What `make` said.
pub(crate) struct Report {
    text: String,
    passed: bool,
}

/// Returns what `program` prints, without the last newline.
pub(crate) fn output(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{program}: {output:?}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

impl Machine {
    /// A PC with the tree in which a kernel was built.
    pub(crate) fn with_build_tree() -> Self {
        let machine = Self::with_headers();
        machine.write("rust/kernel/lib.rs", "#![feature(no_core)] #![no_core]");
        machine.write("drivers/gpu/drm/panthor/panthor_sched.c", "");
        let compiled = Command::new("rustc")
            .current_dir(machine.tree().join("rust"))
            .env("RUSTC_BOOTSTRAP", "1")
            .args(["kernel/lib.rs", "--crate-name=kernel", "--crate-type=rlib"])
            .args(["--emit=metadata", "--target=aarch64-unknown-none-softfloat"])
            .status();
        assert!(compiled.unwrap().success());
        machine
    }

    /// A PC with Debian's headers, and the `linux-source` that goes with them.
    pub(crate) fn with_debian_headers() -> Self {
        let machine = Self::with_headers();
        machine.set_debian_version("7.3.2-1");
        machine.replace_tool("dpkg-query", "printf 7.3.2-1");
        machine.write("src/linux-source-7.3.tar.xz", "");
        machine.write(".kernelvariables", "");
        machine.set("CC_VERSION_TEXT", "aarch64-linux-gnu-gcc-14 (Debian) 14.2");
        machine
    }

    /// A PC with headers that have neither Rust metadata nor source.
    pub(crate) fn with_headers() -> Self {
        let machine = Self(TempDir::new().unwrap());
        fs::create_dir(machine.tool("")).unwrap();
        for entry in fs::read_dir("/usr/bin").unwrap() {
            let entry = entry.unwrap();
            symlink(entry.path(), machine.tool("").join(entry.file_name())).unwrap();
        }
        machine.set_uname("x86_64", "6.1.0-amd64");
        machine.write("include/config/kernel.release", "7.3.1-test\n");
        for file in [".config", "Module.symvers", AUTO_CONF] {
            machine.write(file, "");
        }
        OPTIONS.split(' ').for_each(|name| machine.set(name, "y"));
        machine.set("RUSTC_VERSION_TEXT", &output("rustc", &["--version"]));
        machine.set("BINDGEN_VERSION_TEXT", &output("bindgen", &["--version"]));
        machine
    }

    fn tree(&self) -> PathBuf {
        self.0.path().join("tree")
    }

    fn tool(&self, name: &str) -> PathBuf {
        self.0.path().join("bin").join(name)
    }

    /// Writes a file of the tree.
    pub(crate) fn write(&self, path: &str, text: &str) {
        let path = self.tree().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// Removes a file of the tree.
    pub(crate) fn remove(&self, path: &str) {
        fs::remove_file(self.tree().join(path)).unwrap();
    }

    /// Sets `CONFIG_<name>`; an empty `value` turns it off.
    pub(crate) fn set(&self, name: &str, value: &str) {
        let prefix = format!("CONFIG_{name}=");
        let old = fs::read_to_string(self.tree().join(AUTO_CONF)).unwrap();
        let setting = format!("{prefix}{value}");
        let mut lines: Vec<_> = old.lines().filter(|l| !l.starts_with(&prefix)).collect();
        lines.extend((!value.is_empty()).then_some(setting.as_str()));
        self.write(AUTO_CONF, &(lines.join("\n") + "\n"));
    }

    /// Makes the headers those of a package of Debian's.
    pub(crate) fn set_debian_version(&self, version: &str) {
        let line = format!("#define LINUX_PACKAGE_ID \" Debian {version}\"\n");
        self.write("include/generated/package.h", &line);
    }

    /// Sets what `uname -m` and `uname -r` print.
    pub(crate) fn set_uname(&self, architecture: &str, release: &str) {
        let script = format!("[ $1 = -m ] && echo {architecture} || echo {release}");
        self.replace_tool("uname", &script);
    }

    /// Takes a program off the `PATH`.
    pub(crate) fn remove_tool(&self, name: &str) {
        fs::remove_file(self.tool(name)).unwrap();
    }

    /// Puts a shell script in a program's place.
    pub(crate) fn replace_tool(&self, name: &str, script: &str) {
        self.remove_tool(name);
        // A file that this process wrote could still be open in another test's child, and busy.
        let source = self.0.path().join("script");
        fs::write(&source, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(&source, fs::Permissions::from_mode(0o755)).unwrap();
        let copied = Command::new("cp").arg(source).arg(self.tool(name)).status();
        assert!(copied.unwrap().success());
    }

    /// Runs `make` in the checkout. `TREE` stands for the tree, here and in the report.
    pub(crate) fn make(&self, arguments: &str) -> Report {
        let tree = self.tree().display().to_string();
        let output = Command::new("/usr/bin/make")
            .current_dir("../..")
            .env_clear()
            .env("PATH", self.tool(""))
            .env("HOME", self.0.path())
            .env("MALI_CSF_SYNC_USR_SRC", self.tree().join("src"))
            .args(arguments.replace("TREE", &tree).split_whitespace())
            .output()
            .unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let lines = text.lines().filter(|line| !line.contains(": *** ["));
        Report {
            text: lines.collect::<Vec<_>>().join("\n").replace(&tree, "TREE"),
            passed: output.status.success(),
        }
    }

    /// Runs the check on the tree.
    pub(crate) fn check(&self) -> Report {
        self.make("check-kernel KDIR=TREE")
    }
}

impl Report {
    /// Asserts that the check passed without a word.
    #[track_caller]
    pub(crate) fn is_clean(&self) {
        assert!(self.passed && self.text.is_empty(), "{}", self.text);
    }

    /// Asserts that `make` gave these findings, each a part of a message and a part of its first
    /// fix, that it said nothing else, and that it failed only for an error.
    #[track_caller]
    pub(crate) fn finds(&self, wanted: &[(&str, &str)]) {
        let text = &self.text;
        let lines: Vec<_> = text.lines().filter(|l| !l.starts_with("   or: ")).collect();
        assert_eq!(lines.len(), 2 * wanted.len(), "{text}");
        for (found, (message, fix)) in lines.chunks(2).zip(wanted) {
            assert!(found[0].contains(message), "no `{message}` in:\n{text}");
            let command = found[1].strip_prefix("  fix: ").unwrap_or_default();
            assert!(command.contains(fix), "no `{fix}` in:\n{text}");
        }
        let has_error = lines.iter().any(|line| line.starts_with("error: "));
        assert_eq!(self.passed, !has_error, "{text}");
    }
}
