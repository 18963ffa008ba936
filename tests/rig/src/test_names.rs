// SPDX-License-Identifier: GPL-2.0

//! The names of the guest's tests. They come from the source: only a guest can run the binaries.

use crate::host;
use anyhow::Result;
use cargo_metadata::Target;
use std::fs;

/// Lists the tests of a test file, as its harness names them.
pub(crate) fn of(target: &Target) -> Result<Vec<String>> {
    let root = target.src_path.as_std_path();
    let mut names = declared(&fs::read_to_string(root)?);
    if root.ends_with("main.rs") {
        let folder = root.with_file_name("");
        for file in host::project_files(&[&format!("{}*.rs", folder.display())])? {
            let file = host::checkout("").join(file);
            if file != *root {
                let module = file.strip_prefix(&folder)?.with_extension("");
                let module = module.to_string_lossy().replace('/', "::");
                let module = module.trim_end_matches("::mod");
                let tests = declared(&fs::read_to_string(&file)?);
                names.extend(tests.iter().map(|test| format!("{module}::{test}")));
            }
        }
    }
    Ok(names)
}

/// Lists the `#[test]` functions of `source`, and the rows of its `corpus!` table.
fn declared(source: &str) -> Vec<String> {
    let is_name = |word: &&str| word.chars().all(|c| c.is_alphanumeric() || c == '_');
    let (mut names, mut is_test, mut in_table) = (Vec::new(), false, false);
    for line in source.lines().map(str::trim) {
        is_test |= line == "#[test]";
        in_table = line.starts_with("corpus! {") || in_table && line != "}";
        if let Some(function) = line.strip_prefix("fn ").filter(|_| is_test) {
            names.extend(function.split('(').next());
            is_test = false;
        } else if in_table {
            names.extend(line.split_once(": ").map(|row| row.0).filter(is_name));
        }
    }
    names.into_iter().map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn functions_and_rows_are_tests_and_helpers_are_not() {
        let source = "fn helper() {}\n#[test]\n#[should_panic]\nfn a() {}\nfn later() {}\n\
                      corpus! { Mesa::Stable;\n// note: this\nb: row(Stage::ALL)\n.then(x) => Y;\n}\n\
                      struct S {\nfield: u8,\n}";
        assert_eq!(declared(source), ["a", "b"]);
    }
}
