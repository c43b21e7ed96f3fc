//! The modules depend on one another in one direction only.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Module = Vec<String>;

/// Each module's code, without its comments and its tests.
fn read_modules(folder: &Path, parent: &Module, modules: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut module = parent.clone();
        if !matches!(name, "mod" | "lib") {
            module.push(name.to_owned());
        }
        if path.is_dir() {
            read_modules(&path, &module, modules);
        } else if !matches!(name, "tests" | "main") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines: Vec<_> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
            modules.insert(module, lines.join("\n"));
        }
    }
}

/// The paths that begin with `crate::` or `super::`, from the top of the crate. `a::{b, c}` gives two.
fn named_paths(module: &Module, code: &str) -> Vec<Module> {
    let is_in_path = |c: char| c.is_alphanumeric() || c == '_' || c == ':';
    let mut paths = Vec::new();
    for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
        let (before, rest) = code.split_at(at);
        if before.ends_with(is_in_path) || before.ends_with("pub(in ") {
            continue;
        }
        let (stem, after) = rest.split_at(rest.find(|c| !is_in_path(c)).unwrap_or(rest.len()));
        let group = after.strip_prefix('{').filter(|_| stem.ends_with("::")).and_then(|group| group.split('}').next());
        for member in group.unwrap_or_default().split(',') {
            let mut path = module.clone();
            for part in stem.split("::").chain(member.trim().split("::")) {
                match part {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    "" | "self" => {}
                    name => path.push(name.to_owned()),
                }
            }
            paths.push(path);
        }
    }
    paths
}

/// Arrows between siblings: a file that names another is an arrow between their folders too.
/// A child may use its parent's types, and so that is no arrow.
fn arrows(modules: &BTreeMap<Module, String>) -> BTreeSet<(String, String)> {
    let mut arrows = BTreeSet::new();
    for (module, code) in modules {
        for path in named_paths(module, code) {
            let common = module.iter().zip(&path).take_while(|(ours, theirs)| ours == theirs).count();
            if common < module.len() && common < path.len() && modules.contains_key(&path[..=common]) {
                arrows.insert((module[..=common].join("::"), path[..=common].join("::")));
            }
        }
    }
    arrows
}

/// The arrows that are left once all that lead to or from a loose end are taken away.
fn in_circles(mut arrows: BTreeSet<(String, String)>) -> BTreeSet<(String, String)> {
    loop {
        let all = arrows.clone();
        arrows.retain(|(from, to)| all.iter().any(|other| other.1 == *from) && all.iter().any(|other| other.0 == *to));
        if arrows.len() == all.len() {
            return arrows;
        }
    }
}

#[test]
fn no_two_modules_import_each_other() {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new(), &mut modules);
    let mut arrows = arrows(&modules);
    assert_eq!(in_circles(arrows.clone()), BTreeSet::new());

    // The check sees a circle if there is one.
    assert!(arrows.insert(("store".to_owned(), "fuse".to_owned())));
    assert!(!in_circles(arrows).is_empty());
}
