// SPDX-License-Identifier: GPL-2.0

//! Compiles the C programs that the tests run.

use std::env;
use std::process::Command;

const INCLUDE: &str = "../../../include/uapi";

fn compile(name: &str, source: &str, command: &str) {
    println!("cargo::rerun-if-changed={source}");
    let mut words = command.split_whitespace();
    let status = Command::new(words.next().unwrap())
        .args(words)
        .args([
            "-O2", "-Wall", "-Wextra", "-Werror", "-I", INCLUDE, source, "-o",
        ])
        .arg(format!("{}/{name}", env::var("OUT_DIR").unwrap()))
        .status();
    assert!(status.unwrap().success(), "compiling {source} failed");
}

fn main() {
    println!("cargo::rerun-if-changed={INCLUDE}");
    compile(
        "example",
        "../../../Documentation/kcpu-example.c",
        "aarch64-linux-gnu-gcc",
    );
    compile(
        "shared-example",
        "../../../Documentation/kcpu-shared-example.c",
        "aarch64-linux-gnu-gcc",
    );
    // There is no C library for 32 bits. The kernel headers that it needs are the same for arm64.
    compile(
        "compat",
        "c/compat.c",
        "clang --target=armv7a-linux-gnueabi -marm -mfloat-abi=soft -ffreestanding -nostdlib \
         -static -fuse-ld=lld -isystem /usr/aarch64-linux-gnu/include",
    );
}
