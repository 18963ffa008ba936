// SPDX-License-Identifier: GPL-2.0

//! Compiles the shaders to SPIR-V.

use std::fs;
use std::path::Path;
use std::process::Command;

fn main() {
    let out = std::env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR");
    println!("cargo::rerun-if-changed=shaders");
    for entry in fs::read_dir("shaders").expect("listing the shaders") {
        let shader = entry.expect("listing the shaders");
        let mut compile = Command::new("glslangValidator");
        compile.args(["--quiet", "-V"]).arg(shader.path()).arg("-o");
        let status = compile
            .arg(Path::new(&out).join(shader.file_name()))
            .status();
        assert!(status.expect("running glslangValidator").success());
    }
}
