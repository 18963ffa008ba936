// SPDX-License-Identifier: GPL-2.0

//! Reads a crate: what each module defines, and which paths it mentions.

use anyhow::{Context, Result};
use proc_macro2::{TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit, UseTree};

/// An index into what [`load`] returns.
pub(crate) type ModuleId = usize;
pub(crate) const ROOT: ModuleId = 0;

/// A path such as `super::queue::Queue`.
pub(crate) type Segments = Vec<String>;

type Read<'a> = &'a dyn Fn(&Path) -> io::Result<String>;

#[derive(Default)]
pub(crate) struct Module {
    pub(crate) file: PathBuf,
    /// Where the files of its children are.
    pub(crate) folder: PathBuf,
    pub(crate) parent: Option<ModuleId>,
    pub(crate) children: BTreeMap<String, ModuleId>,
    pub(crate) defined: BTreeSet<String>,
    /// The names that `use` brings in. With `cfg`, one name can have several origins.
    pub(crate) used: Vec<(String, Segments)>,
    pub(crate) globs: Vec<Segments>,
    /// The paths in its code.
    pub(crate) mentioned: BTreeSet<Segments>,
}

/// Reads the crate in every configuration at once, but for its tests.
pub(crate) fn load(root: &Path, read: Read<'_>) -> Result<Vec<Module>> {
    let mut modules = vec![Module {
        file: root.into(),
        folder: root.with_file_name(""),
        ..Module::default()
    }];
    add_items(&mut modules, ROOT, &parse(root, read)?, read)?;
    Ok(modules)
}

fn parse(file: &Path, read: Read<'_>) -> Result<Vec<Item>> {
    let text = read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let parsed = syn::parse_file(&text);
    Ok(parsed.with_context(|| file.display().to_string())?.items)
}

fn add_items(
    modules: &mut Vec<Module>,
    id: ModuleId,
    items: &[Item],
    read: Read<'_>,
) -> Result<()> {
    for item in items {
        match item {
            Item::Mod(child) if child.attrs.iter().any(is_only_for_tests) => {}
            Item::Mod(child) => add_child(modules, id, child, read)?,
            _ => {
                modules[id].defined.extend(name_of(item));
                modules[id].visit_item(item);
            }
        }
    }
    Ok(())
}

fn add_child(
    modules: &mut Vec<Module>,
    parent: ModuleId,
    child: &ItemMod,
    read: Read<'_>,
) -> Result<()> {
    let name = child.ident.to_string();
    let mut folder = modules[parent].folder.join(&name);
    let file = if child.content.is_some() {
        modules[parent].file.clone()
    } else if let Some(path) = child.attrs.iter().find_map(path_attribute) {
        let file = beside(&modules[parent].file, &path);
        folder = file.with_file_name("");
        file
    } else if read(&folder.join("mod.rs")).is_ok() {
        folder.join("mod.rs")
    } else {
        folder.with_extension("rs")
    };
    let items = match &child.content {
        Some((_, items)) => items,
        None => &parse(&file, read)?,
    };
    let id = modules.len();
    modules[parent].children.insert(name, id);
    modules.push(Module {
        file,
        folder,
        parent: Some(parent),
        ..Module::default()
    });
    add_items(modules, id, items, read)
}

fn beside(file: &Path, relative: &str) -> PathBuf {
    let mut path = file.with_file_name("");
    for part in relative.split('/') {
        if part != ".." || !path.pop() {
            path.push(part);
        }
    }
    path
}

fn path_attribute(attribute: &Attribute) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok()?;
    match &pair.value {
        Expr::Lit(ExprLit {
            lit: Lit::Str(path),
            ..
        }) if pair.path.is_ident("path") => Some(path.value()),
        _ => None,
    }
}

fn is_only_for_tests(attribute: &Attribute) -> bool {
    let condition = attribute.parse_args::<syn::Ident>();
    attribute.path().is_ident("cfg") && condition.is_ok_and(|c| c == "test" || c == "kunit")
}

fn name_of(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Union(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}

impl Module {
    fn add_use(&mut self, mut path: Segments, tree: &UseTree) {
        let (original, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            UseTree::Group(group) => {
                let trees = group.items.iter();
                return trees.for_each(|tree| self.add_use(path.clone(), tree));
            }
            UseTree::Glob(_) => return self.globs.push(path),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(name) => (&name.ident, Some(name.rename.to_string())),
        };
        if original != "self" {
            path.push(original.to_string());
        }
        let name = alias.or_else(|| path.last().cloned());
        self.used.extend(name.map(|name| (name, path)));
    }

    /// A macro's arguments have no grammar, so this takes every `a::b` in them for a path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        let mut colons = 0;
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                other => {
                    self.mentioned.insert(std::mem::take(&mut path));
                    match other {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.add_tokens(group.stream()),
                        _ => {}
                    }
                }
            }
            colons = 0;
        }
        self.mentioned.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Segments::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|s| s.ident.to_string());
        self.mentioned.insert(segments.collect());
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        self.add_tokens(tokens.clone());
    }
}
