// SPDX-License-Identifier: GPL-2.0

//! Each message of `scripts/module.d/check`.

use crate::machine::{output, Machine};

const OTHER_RUSTC: &str = "echo 'rustc 1.90.0 (1159e78c4 2025-09-14)'";

#[test]
fn a_complete_tree_and_debians_headers_pass_in_silence() {
    Machine::with_build_tree().check().is_clean();
    Machine::with_debian_headers().check().is_clean();
}

#[test]
fn a_tree_may_be_named_by_its_output_directory() {
    let machine = Machine::with_build_tree();
    machine.make("check-kernel KDIR=/usr O=TREE").is_clean();
}

#[test]
fn plain_make_on_a_pc() {
    Machine::with_headers().make("").finds(&[(
        "error: the module is for arm64, and this machine is x86_64",
        "make KDIR=",
    )]);
}

#[test]
fn headers_that_are_not_installed() {
    let machine = Machine::with_headers();
    machine.set_uname("aarch64", "7.3.9-running");
    for (arguments, release) in [("", "7.3.9-running"), ("KVER=7.3.8-named", "7.3.8-named")] {
        machine.make(arguments).finds(&[(
            &format!("error: the headers of {release} are not installed"),
            &format!("sudo apt install linux-headers-{release}"),
        )]);
    }
}

#[test]
fn a_directory_that_is_no_kernel() {
    let machine = Machine::with_headers();
    for goal in ["modules", "install", "deb", "rust-analyzer"] {
        let report = machine.make(&format!("{goal} KDIR=TREE/typo"));
        report.finds(&[("error: TREE/typo is not a configured kernel", "make KDIR=")]);
    }
}

#[test]
fn a_kernel_that_was_not_built() {
    let machine = Machine::with_build_tree();
    machine.remove("Module.symvers");
    let finding = ("error: TREE has no Module.symvers", "make -C TREE");
    machine.check().finds(&[finding]);

    machine.remove("include/config/kernel.release");
    let finding = ("error: the kernel in TREE has not been", "make -C TREE");
    machine.check().finds(&[finding]);
}

#[test]
fn another_architecture() {
    let machine = Machine::with_build_tree();
    machine.set("ARM64", "");
    let message = "error: the module is for arm64, and 7.3.1-test is not";
    machine.check().finds(&[(message, "make KDIR=")]);
}

#[test]
fn each_supported_series() {
    let machine = Machine::with_build_tree();
    for release in ["7.2.12+deb13-arm64", "7.2.100", "7.3.0-rc1", "7.3.8"] {
        machine.write("include/config/kernel.release", release);
        machine.check().is_clean();
    }
}

#[test]
fn an_unsupported_version() {
    let machine = Machine::with_build_tree();
    for release in ["6.12.48+deb13-arm64", "7.2.9", "7.4.0-rc1", "7.30.0"] {
        machine.write("include/config/kernel.release", release);
        machine.check().finds(&[(
            &format!(
                "error: Linux {release} is not supported: the module needs 7.3, or 7.2.12 or later"
            ),
            "sudo apt install -t trixie-backports linux-image-arm64",
        )]);
    }
}

#[test]
fn options_that_the_module_needs() {
    let machine = Machine::with_build_tree();
    for option in ["MODULES", "RUST", "DEBUG_FS", "SYNC_FILE"] {
        machine.set(option, "");
        machine.check().finds(&[(
            &format!("error: 7.3.1-test was built without CONFIG_{option}"),
            &format!("scripts/config -e {option}"),
        )]);
        machine.set(option, "y");
    }
}

#[test]
fn options_that_the_module_can_do_without() {
    let machine = Machine::with_build_tree();
    for (option, fix) in [
        ("DEV_COREDUMP", "-e ALLOW_DEV_COREDUMP"),
        ("KPROBES", "-e KPROBES"),
        ("TRACEPOINTS", "-e FTRACE -e ENABLE_DEFAULT_TRACERS"),
    ] {
        machine.set(option, "");
        let message = format!("note: without CONFIG_{option}, ");
        machine.check().finds(&[(&message, fix)]);
        machine.set(option, "y");
    }
}

#[test]
fn the_other_kind_of_c_compiler() {
    let machine = Machine::with_build_tree();
    let report = machine.make("check-kernel KDIR=TREE LLVM=1");
    report.finds(&[("error: 7.3.1-test was built with GCC", "without LLVM=")]);

    machine.set("CC_IS_GCC", "");
    machine.set("CC_IS_CLANG", "y");
    machine.check().is_clean();
    let report = machine.make("check-kernel KDIR=TREE CC=gcc");
    report.finds(&[("error: 7.3.1-test was built with Clang", "make LLVM=1")]);
}

#[test]
fn a_c_compiler_for_another_architecture() {
    let machine = Machine::with_build_tree();
    machine.replace_tool("gcc", "echo x86_64-linux-gnu");
    let report = machine.make("check-kernel KDIR=TREE CROSS_COMPILE=");
    report.finds(&[("error: gcc does not compile for arm64", "CROSS_COMPILE=")]);
}

#[test]
fn a_missing_c_compiler() {
    let lacks = |machine: &Machine, compiler: &str, package: &str| {
        machine.remove_tool(compiler);
        machine.check().finds(&[(
            &format!("error: the C compiler {compiler} is not installed"),
            &format!("sudo apt install {package}"),
        )]);
    };
    let machine = Machine::with_build_tree();
    lacks(&machine, "aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu");
    machine.set_uname("aarch64", "7.3.1-test");
    machine.replace_tool("gcc", "echo aarch64-linux-gnu");
    machine.check().is_clean();
    lacks(&machine, "gcc", "gcc");
    machine.set("CC_IS_GCC", "");
    machine.set("CC_IS_CLANG", "y");
    lacks(&machine, "clang", "clang lld llvm");

    let debian = &Machine::with_debian_headers();
    lacks(
        debian,
        "aarch64-linux-gnu-gcc-14",
        "gcc-14-aarch64-linux-gnu",
    );
}

#[test]
fn another_rustc_hides_the_right_one() {
    let machine = Machine::with_build_tree();
    machine.replace_tool("rustc", OTHER_RUSTC);
    let wanted = output("rustc", &["--version"]);
    let message = format!("error: 7.3.1-test was built with '{wanted}', and rustc is rustc 1.90.0");
    let fix = "RUSTC=/usr/bin/rustc";
    machine.check().finds(&[(&message, &format!("make {fix}"))]);
    let fixed = machine.make(&format!("check-kernel KDIR=TREE {fix}"));
    fixed.is_clean();
}

#[test]
fn the_kernels_rustc_is_not_installed() {
    let machine = Machine::with_build_tree();
    machine.set("RUSTC_VERSION_TEXT", "rustc 1.88.0 (6b00bc388 2025-06-23)");
    machine.check().finds(&[(
        "error: 7.3.1-test was built with 'rustc 1.88.0",
        "rustup toolchain install 1.88.0",
    )]);

    let packaged = "rustc 1.88.0 (6b00bc388 2025-06-23) (built from a source tarball)";
    machine.set("RUSTC_VERSION_TEXT", packaged);
    machine.remove_tool("rustc");
    let finding = ("and rustc is missing", "sudo apt install 'rustc=1.88.0*'");
    machine.check().finds(&[finding]);
}

#[test]
fn another_bindgen() {
    let fix = "sudo apt install 'bindgen=0.71.1*'";
    let (tree, headers) = (Machine::with_build_tree(), Machine::with_debian_headers());
    for (machine, version, level) in [
        (&tree, "0.72.1", "note"),
        (&tree, "0.69.4", "error"),
        (&headers, "0.72.1", "error"),
    ] {
        machine.replace_tool("bindgen", &format!("echo bindgen {version}"));
        let built = "7.3.1-test was built with 'bindgen 0.71.1'";
        let message = format!("{level}: {built}, and bindgen is bindgen {version}");
        machine.check().finds(&[(&message, fix)]);
    }
    tree.remove_tool("bindgen");
    let message = "error: 7.3.1-test was built with 'bindgen 0.71.1', and bindgen is missing";
    tree.check().finds(&[(message, fix)]);
}

#[test]
fn no_metadata() {
    let message = "error: TREE has no Rust metadata";
    let machine = Machine::with_build_tree();
    machine.remove("rust/libkernel.rmeta");
    let fix = "make -C TREE O=TREE modules_prepare";
    machine.check().finds(&[(message, fix)]);

    Machine::with_headers().check().finds(&[
        (
            message,
            "make KDIR=<the tree in which 7.3.1-test was built>",
        ),
        ("note: Panthor's source is not in", "make PANTHOR_SRC="),
    ]);
}

#[test]
fn metadata_that_rustc_cannot_load() {
    let machine = Machine::with_build_tree();
    machine.write("rust/libkernel.rmeta", "cut short");
    let message = "error: rustc cannot use the Rust metadata in TREE: found invalid metadata";
    machine.check().finds(&[(message, "modules_prepare")]);
}

#[test]
fn debians_source_is_missing_or_of_another_version() {
    let machine = Machine::with_debian_headers();
    machine.set_debian_version("7.3.1-1");
    let needs = "making it needs linux-source-7.3 7.3.1-1, which is";
    let fix = "sudo apt install linux-source-7.3=7.3.1-1";
    machine.check().finds(&[(&format!("{needs} at 7.3."), fix)]);

    machine.replace_tool("dpkg-query", "exit 1");
    let message = format!("{needs} not installed");
    machine.check().finds(&[(&message, fix)]);
}

#[test]
fn all_that_making_the_metadata_lacks_is_named_at_once() {
    let machine = Machine::with_debian_headers();
    for tool in ["bc", "gcc", "xz"] {
        machine.remove_tool(tool);
    }
    machine.make("KDIR=TREE RUST_LIB_SRC=TREE/none").finds(&[
        ("error: making the Rust metadata needs bc", "install bc"),
        ("metadata needs gcc", "apt install build-essential"),
        ("metadata needs xz", "apt install xz-utils"),
        ("the source of Rust's core library", "apt install rust-src"),
    ]);
}

#[test]
fn no_source_of_panthor() {
    let machine = Machine::with_build_tree();
    machine.remove("drivers/gpu/drm/panthor/panthor_sched.c");
    machine.check().finds(&[(
        "note: Panthor's source is not in TREE/drivers/gpu/drm/panthor: \
         the module will read the GPU's registers only",
        "make PANTHOR_SRC=",
    )]);

    machine.write("elsewhere/panthor_sched.c", "");
    let fixed = machine.make("check-kernel KDIR=TREE PANTHOR_SRC=TREE/elsewhere");
    fixed.is_clean();
}
