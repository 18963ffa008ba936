// SPDX-License-Identifier: GPL-2.0

use crate::{cycles, modules};
use std::io::ErrorKind;
use std::path::Path;

/// The cycles of a crate whose root is the first of `files`.
fn find(files: &[(&str, &str)], allowed: &[&str]) -> anyhow::Result<Vec<cycles::Cycle>> {
    let read = |path: &Path| {
        let file = files.iter().find(|(name, _)| path == Path::new(name));
        Ok(file.ok_or(ErrorKind::NotFound)?.1.to_string())
    };
    let modules = modules::load(files[0].0.as_ref(), &read)?;
    Ok(cycles::find(&modules, allowed))
}

fn parts(files: &[(&str, &str)]) -> Vec<String> {
    let cycles = find(files, &[]).unwrap();
    cycles.iter().map(|cycle| cycle.parts.join(" ")).collect()
}

/// `b.rs` imports `a.rs`, which holds `code`.
fn siblings(code: &str) -> Vec<String> {
    parts(&[
        ("s/lib.rs", "mod a; mod b; pub use b::B as Exported;"),
        ("s/a.rs", &format!("pub struct A; {code}")),
        ("s/b.rs", "use crate::a::A; pub struct B; generate!(Made);"),
    ])
}

#[test]
fn every_way_to_name_an_item_is_an_import() {
    for code in [
        "use crate::b::B;",
        "use super::{b::{B as C}};",
        "use crate::b::*;",
        "use crate::b::{self as c}; fn f(_: Vec<c::B>) {}",
        "use crate::b::Made;",
        "use crate::Exported;",
        "fn f() { use crate::b::B; }",
        "fn f() { super::b::B::new(); }",
        "fn f() { init!(A { field: crate::b::B }); }",
        "macro_rules! m { () => { $crate::b::B }; }",
        "mod inline { use super::super::b::B; }",
    ] {
        assert_eq!(siblings(code), ["s/a.rs s/b.rs"], "{code}");
    }
}

#[test]
fn what_only_looks_like_an_import_is_not() {
    for code in [
        "",
        "/// [`crate::b::B`]\npub(in crate::b) fn f(b: u8) -> u8 { b }",
        "use other::b::B; use log::log;",
        "use crate::LocalModule;",
        "#[cfg(test)] mod tests { use crate::b::B; }",
    ] {
        assert_eq!(siblings(code), [""; 0], "{code}");
    }
}

#[test]
fn a_re_export_leads_to_the_definition_and_not_to_the_parent() {
    for export in ["pub use b::B;", "pub use b::*;"] {
        let root = format!("mod a; mod b; pub use a::A; {export}");
        let files = [
            ("s/lib.rs", root.as_str()),
            ("s/a.rs", "use super::B; pub struct A;"),
            ("s/b.rs", "pub struct B;"),
        ];
        assert_eq!(parts(&files), [""; 0], "{export}");
    }
}

#[test]
fn a_child_may_import_its_parent_only_to_add_methods() {
    let with = |parent, child| {
        parts(&[
            ("s/lib.rs", "mod p;"),
            ("s/p.rs", parent),
            ("s/p/c.rs", child),
        ])
    };
    let calls_method = "mod c; struct P; fn f() { P::g() }";
    let adds_method = "impl super::P { pub fn g() {} }";
    assert_eq!(with(calls_method, adds_method), [""; 0]);
    let calls_function = "mod c; struct P; fn f() { c::g(P) }";
    let adds_function = "impl super::P {} pub fn g(_: super::P) {}";
    assert_eq!(with(calls_function, adds_function), ["s/p.rs s/p/c.rs"]);
}

#[test]
fn folders_can_form_a_cycle_where_no_files_do() {
    let files = [
        ("s/lib.rs", "mod a; #[path = \"../r/mod.rs\"] mod b;"),
        ("s/a/mod.rs", "pub mod x; use crate::b::y::Y;"),
        ("s/a/x.rs", "pub struct X;"),
        ("r/mod.rs", "pub mod y; use crate::a::x::X;"),
        ("r/y.rs", "pub struct Y;"),
    ];
    assert_eq!(
        find(&files, &[]).unwrap()[0].to_string(),
        "These import each other: r/, s/a/\n  r/mod.rs -> s/a/x.rs: X\n  s/a/mod.rs -> r/y.rs: Y\n"
    );
}

#[test]
fn an_allowed_cycle_may_not_take_in_another_file() {
    let count = |c| {
        let files = [
            ("s/lib.rs", "mod a; mod b; mod c;"),
            ("s/a.rs", "use crate::b::B; pub struct A;"),
            ("s/b.rs", "use crate::{a::A, c::C}; pub struct B;"),
            ("s/c.rs", c),
        ];
        find(&files, &["s/a.rs", "s/b.rs"]).unwrap().len()
    };
    assert_eq!(count("pub struct C;"), 0);
    assert_eq!(count("pub struct C(crate::a::A);"), 1);
}

#[test]
fn a_missing_file_is_an_error() {
    let error = find(&[("s/lib.rs", "mod a;")], &[]).err().unwrap();
    assert_eq!(error.to_string(), "cannot read s/a.rs");
}
