//! The folders of the core use each other as ARCHITECTURE.md says, and so in no circle.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Each folder, and those that it may use. All may use `kernel` and the files beside `lib.rs`, which use no folder
/// but `kernel`.
const LAYERS: [(&str, &[&str]); 12] = [
    ("kernel", &[]),
    ("search", &[]),
    ("spanner", &["search"]),
    ("space", &["search", "spanner"]),
    ("history", &[]),
    ("model", &[]),
    ("policy", &["search", "spanner", "space", "model"]),
    ("bandit", &["search", "spanner", "space", "history", "model", "policy"]),
    ("store", &["search", "spanner", "space", "history", "model", "policy", "bandit"]),
    ("embed", &["space"]),
    ("evaluate", &["search", "space", "policy", "bandit"]),
    ("simulate", &["space", "model", "policy", "bandit", "embed"]),
];

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// The first names of a path, or of each path in a list in braces.
fn first_names(paths: &str) -> Vec<&str> {
    fn name(path: &str) -> &str {
        path.trim_start().split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap()
    }
    let (mut depth, mut names) = (0, Vec::new());
    if !paths.starts_with('{') {
        return vec![name(paths)];
    }
    for (at, letter) in paths.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (depth, letter) {
            (0, _) => break,
            (1, '{' | ',') => names.push(name(&paths[at + 1..])),
            _ => {}
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// The modules at the crate's root that some code names, also through a re-export of `lib.rs`.
fn modules_named(code: &str, depth: usize) -> BTreeSet<String> {
    let library = fs::read_to_string(source().join("lib.rs")).unwrap();
    let module = |name: &str| {
        let exports = library.split("pub use ").skip(1).filter_map(|export| export.split_once("::"));
        let home = exports.filter(|(_, names)| first_names(names).contains(&name)).map(|export| export.0).next();
        home.unwrap_or(name).to_owned()
    };
    let lines = code.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    let code: String = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.replace(&"super::".repeat(depth), "crate::");
    code.split("crate::").skip(1).flat_map(first_names).map(module).collect()
}

#[test]
fn no_folder_uses_one_that_it_should_not() {
    let is_folder = |name: &str| LAYERS.iter().any(|layer| layer.0 == name);
    for (at, (_, allowed)) in LAYERS.iter().enumerate() {
        assert!(allowed.iter().all(|used| LAYERS[..at].iter().any(|layer| layer.0 == *used)), "the list has a circle");
    }
    for file in files(source()) {
        let parts: Vec<&str> = file.strip_prefix(source()).unwrap().iter().map(|part| part.to_str().unwrap()).collect();
        if parts[0] == "lib.rs" || parts.contains(&"tests") || parts.contains(&"tests.rs") {
            continue;
        }
        let allowed = match LAYERS.iter().find(|layer| layer.0 == parts[0]) {
            Some(layer) => layer.1,
            None if parts.len() == 1 => &[],
            None => panic!("give the folder {} a place in the layers", parts[0]),
        };
        let depth = parts.len() - usize::from(file.ends_with("mod.rs"));
        for used in modules_named(&fs::read_to_string(&file).unwrap(), depth) {
            let may_use = !is_folder(&used) || used == "kernel" || used == parts[0] || allowed.contains(&&*used);
            assert!(may_use, "{} uses {used}", parts.join("/"));
        }
    }
}

#[test]
fn uses_are_seen_through_lists_re_exports_and_super() {
    let code =
        "use crate::{Policy, search::{scan, top}};\nuse super::super::store;\n// crate::embed\ncrate::Bandit::new";
    assert!(modules_named(code, 2).iter().eq(["bandit", "policy", "search", "store"]));
}
