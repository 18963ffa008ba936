// SPDX-License-Identifier: GPL-2.0

//! The user ABI header stands alone, and has one layout.

use std::process::Command;

const HEADER: &str = "../../include/uapi/mali_csf_sync.h";

/// Compiles the header alone, and returns what the compiler prints.
#[track_caller]
fn compile(command: &str) -> String {
    let mut words = command.split_whitespace();
    let mut compiler = Command::new(words.next().unwrap());
    compiler.args(words).args([
        "-fsyntax-only",
        "-Wall",
        "-Wextra",
        "-Wpadded",
        "-Werror",
        HEADER,
    ]);
    let output = compiler.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command}: {errors}");
    String::from_utf8(output.stdout).unwrap()
}

/// Returns the offsets, size and alignment of each of the header's structures, as Clang prints them.
fn layouts(target: &str, language: &str) -> Vec<String> {
    // The kernel headers that it includes serve any target.
    let dump = compile(&format!(
        "clang --target={target} -x {language} -isystem /usr/aarch64-linux-gnu/include \
         -Xclang -fdump-record-layouts-complete"
    ));
    let is_ours = |record: &&str| record.contains(" base_") || record.contains(" kbase_");
    let records = dump.split("*** Dumping AST Record Layout").filter(is_ours);
    records.map(|record| record.trim().to_owned()).collect()
}

#[test]
fn it_compiles_alone_as_c_and_cpp_with_no_hidden_padding() {
    for compiler in ["gcc", "clang"] {
        for language in [
            "c -std=c99",
            "c -std=c17",
            "c++ -std=c++11",
            "c++ -std=c++20",
        ] {
            compile(&format!("{compiler} -pedantic -x {language}"));
        }
    }
}

#[test]
fn the_layout_is_the_same_for_32_bits() {
    let text = std::fs::read_to_string(HEADER).unwrap();
    let opens_record = |line: &&str| line.starts_with("struct ") || line.starts_with("union ");
    for language in ["c", "c++"] {
        let wide = layouts("aarch64-linux-gnu", language);
        assert_eq!(wide.len(), text.lines().filter(opens_record).count());
        // Of these two, only i386 aligns a 64-bit number to 4 bytes.
        for target in ["armv7a-linux-gnueabihf", "i386-linux-gnu"] {
            assert_eq!(layouts(target, language), wide, "{target}, {language}");
        }
    }
}
