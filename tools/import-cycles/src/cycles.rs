// SPDX-License-Identifier: GPL-2.0

//! Finds the cycles among files and folders.
//!
//! The parts of a folder are its files and its subfolders. Each import is counted in the innermost
//! folder that holds both of its ends, as an edge between two of that folder's parts. A cycle of
//! files then shows in the folder that holds them all, and so do two subfolders that need each
//! other through different files.

use crate::modules::{Module, ModuleId};
use crate::resolve;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// The names that one file takes from another, for each pair of files.
type Names = BTreeMap<(String, String), BTreeSet<String>>;
type Edges = BTreeMap<(String, String), Names>;

/// Files or folders of which each leads to all the others.
pub(crate) struct Cycle {
    pub(crate) parts: Vec<String>,
    names: Names,
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "These import each other: {}", self.parts.join(", "))?;
        self.names.iter().try_for_each(|((from, to), names)| {
            let names = Vec::from_iter(names.iter().map(String::as_str));
            writeln!(f, "  {from} -> {to}: {}", names.join(", "))
        })
    }
}

/// Every cycle, but for one that has only `allowed` files in it.
pub(crate) fn find(modules: &[Module], allowed: &[&str]) -> Vec<Cycle> {
    let edges = edges(modules);
    let mut cycles = BTreeSet::new();
    for (start, _) in edges.keys() {
        let mut parts = reachable(&edges, start);
        parts.retain(|part| reachable(&edges, part).contains(start));
        if parts.iter().any(|part| !allowed.contains(&part.as_str())) {
            cycles.insert(parts);
        }
    }
    let describe = |parts: BTreeSet<&String>| Cycle {
        names: (edges.iter())
            .filter(|((from, to), _)| parts.contains(from) && parts.contains(to))
            .flat_map(|(_, names)| names.clone())
            .collect(),
        parts: parts.into_iter().cloned().collect(),
    };
    cycles.into_iter().map(describe).collect()
}

fn edges(modules: &[Module]) -> Edges {
    let mut edges = Edges::new();
    let file = |id: ModuleId| modules[id].file.display().to_string();
    for import in resolve::imports(modules) {
        let mut pairs = places(modules, import.from)
            .into_iter()
            .zip(places(modules, import.to));
        if let Some(parts) = pairs.find(|(from, to)| from != to) {
            let files = (file(import.from), file(import.to));
            let names = edges.entry(parts).or_default().entry(files).or_default();
            names.insert(import.name);
        }
    }
    edges
}

/// The folders that hold a module, outermost first, and then its file.
fn places(modules: &[Module], id: ModuleId) -> Vec<String> {
    let mut places = vec![modules[id].file.display().to_string()];
    for module in std::iter::successors(Some(id), |&id| modules[id].parent).map(|id| &modules[id]) {
        let mut children = module.children.values();
        if children.any(|&child| modules[child].file != module.file) {
            places.push(module.folder.join("").display().to_string());
        }
    }
    places.reverse();
    places
}

/// Where one or more edges lead from `start`.
fn reachable<'a>(edges: &'a Edges, start: &'a String) -> BTreeSet<&'a String> {
    let mut reached = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(part) = pending.pop() {
        for (from, to) in edges.keys() {
            if from == part && reached.insert(to) {
                pending.push(to);
            }
        }
    }
    reached
}
