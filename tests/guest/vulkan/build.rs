// SPDX-License-Identifier: GPL-2.0

//! Compiles the shaders to SPIR-V.

use std::path::Path;
use std::process::Command;

fn main() {
    let out = std::env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR");
    println!("cargo::rerun-if-changed=shaders");
    for name in ["store.comp", "triangle.vert", "white.frag"] {
        let mut compile = Command::new("glslangValidator");
        compile.args(["--quiet", "-V", &format!("shaders/{name}"), "-o"]);
        let status = compile.arg(Path::new(&out).join(name)).status();
        assert!(status.expect("running glslangValidator").success());
    }
}
