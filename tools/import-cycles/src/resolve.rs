// SPDX-License-Identifier: GPL-2.0

//! Follows a path, through any re-exports, to the module that defines what it names.

use crate::modules::{Module, ModuleId, ROOT};
use std::collections::BTreeSet;

/// `from` names something that `to` defines.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Import {
    pub(crate) from: ModuleId,
    pub(crate) to: ModuleId,
    pub(crate) name: String,
}

enum Target {
    Module(ModuleId),
    Item(ModuleId, String),
    OtherCrate,
}

pub(crate) fn imports(modules: &[Module]) -> BTreeSet<Import> {
    let mut resolver = Resolver {
        modules,
        in_progress: Vec::new(),
    };
    let mut imports = BTreeSet::new();
    for (from, module) in modules.iter().enumerate() {
        let used = module.used.iter().map(|(_, path)| (path, false));
        let mentioned = module.mentioned.iter().map(|path| (path, false));
        let globs = module.globs.iter().map(|path| (path, true));
        for (path, is_glob) in used.chain(mentioned).chain(globs) {
            for target in resolver.path(from, path) {
                let (to, name) = match target {
                    Target::Item(to, name) => (to, name),
                    Target::Module(to) if is_glob => (to, "*".into()),
                    _ => continue,
                };
                imports.insert(Import { from, to, name });
            }
        }
    }
    imports
}

struct Resolver<'a> {
    modules: &'a [Module],
    /// Stops a search that comes back to itself, as `use log::log` does.
    in_progress: Vec<(ModuleId, &'a str)>,
}

impl<'a> Resolver<'a> {
    fn path(&mut self, from: ModuleId, path: &'a [String]) -> Vec<Target> {
        let Some((first, rest)) = path.split_first() else {
            return Vec::new();
        };
        let mut targets = self.name(from, first);
        for name in rest {
            // In `a::b`, `a` is the module, even if a function has the same name.
            let module = targets.iter().find_map(|target| match target {
                Target::Module(module) => Some(*module),
                _ => None,
            });
            let Some(module) = module else { break };
            targets = self.name(module, name);
            // A macro must have defined it. What the kernel's `module!` defines is for all to use.
            if targets.is_empty() && module != ROOT {
                targets.push(Target::Item(module, name.clone()));
            }
        }
        targets
    }

    fn name(&mut self, id: ModuleId, name: &'a str) -> Vec<Target> {
        let module = &self.modules[id];
        let mut targets = Vec::from_iter(
            match name {
                "crate" => Some(ROOT),
                "self" => Some(id),
                "super" => module.parent,
                _ => module.children.get(name).copied(),
            }
            .map(Target::Module),
        );
        if module.defined.contains(name) {
            targets.push(Target::Item(id, name.into()));
        }
        if self.in_progress.contains(&(id, name)) {
            return targets;
        }
        self.in_progress.push((id, name));
        for (_, origin) in module.used.iter().filter(|(used, _)| used == name) {
            let found = self.path(id, origin);
            targets.extend(found.is_empty().then_some(Target::OtherCrate));
            targets.extend(found);
        }
        if targets.is_empty() {
            for glob in &module.globs {
                for target in self.path(id, glob) {
                    if let Target::Module(source) = target {
                        targets.extend(self.name(source, name));
                    }
                }
            }
        }
        self.in_progress.pop();
        targets
    }
}
