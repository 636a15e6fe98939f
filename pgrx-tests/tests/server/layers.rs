//! The extension's modules import each other in one direction. The compiler holds `core` and `pg` below them all.

use std::fs;
use std::path::{Path, PathBuf};

use livesample_tests::checkout;

/// From the bottom up. A module may use those of the layers before its own.
const LAYERS: [&[&str]; 15] = [
    &["pg"],
    &["error", "settings"],
    &["calls", "release", "shared"],
    &["registration"],
    &["rows"],
    &["capture"],
    &["maintain"],
    &["shards"],
    &["read"],
    &["walk"],
    &["planner"],
    &["approximate"],
    &["lifecycle"],
    &["functions", "hooks", "worker"],
    &["lib"],
];

fn layer(module: &str) -> usize {
    LAYERS.iter().position(|layer| layer.contains(&module)).unwrap_or_else(|| panic!("`{module}` is in no layer"))
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    if !path.is_dir() {
        return vec![path];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| files(entry.unwrap().path())).collect()
}

/// The first name of a path, or of each path in a group.
fn first_names(path: &str) -> Vec<&str> {
    fn first_name(path: &str) -> &str {
        path.trim_start().split(|char: char| !char.is_alphanumeric() && char != '_').next().unwrap()
    }
    if !path.starts_with('{') {
        return vec![first_name(path)];
    }
    let mut names = Vec::new();
    let mut depth = 0;
    for (at, char) in path.char_indices() {
        depth += i32::from(char == '{') - i32::from(char == '}');
        match (depth, char) {
            (0, _) => break,
            (1, '{' | ',') => names.push(first_name(&path[at + 1..])),
            _ => {}
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// The modules that a file, named from `src/`, uses and may not.
fn forbidden_imports(file: &Path, text: &str) -> Vec<String> {
    let path = file.with_extension("");
    let modules: Vec<&str> = path.iter().map(|name| name.to_str().unwrap()).filter(|&name| name != "mod").collect();
    let code: String = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.replace(&"super::".repeat(modules.len()), "crate::");
    let used = code.split("crate::").skip(1).flat_map(first_names);
    used.filter(|&used| used != modules[0] && layer(used) >= layer(modules[0])).map(String::from).collect()
}

#[test]
fn no_module_uses_one_of_its_own_layer_or_above() {
    let root = checkout().join("src");
    let files = files(root.clone());
    assert!(files.len() > LAYERS.len());
    for file in files {
        let forbidden = forbidden_imports(file.strip_prefix(&root).unwrap(), &fs::read_to_string(&file).unwrap());
        assert!(forbidden.is_empty(), "{} uses {forbidden:?}", file.display());
    }
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    let text = "use crate::{pg::{Oid, hash}, read};\nuse super::super::maintain;\nfn f() { crate::hooks::install() }";
    assert_eq!(forbidden_imports(Path::new("capture/commit.rs"), text), ["read", "maintain", "hooks"]);
    assert_eq!(forbidden_imports(Path::new("planner/mod.rs"), "use super::approximate;"), ["approximate"]);
}

/// All other modules have to show a role's privileges before they can read a sample, a page or an index.
#[test]
fn only_the_modules_that_keep_samples_read_without_a_role_s_privileges() {
    const KEEPERS: [&str; 5] = ["capture", "maintain", "rows", "shards/refresh.rs", "functions/status.rs"];
    let root = checkout().join("src");
    let mut asking = files(root.clone());
    asking.retain(|file| fs::read_to_string(file).unwrap().contains("for_upkeep"));
    assert!(!asking.is_empty());
    for file in asking {
        assert!(KEEPERS.iter().any(|keeper| file.starts_with(root.join(keeper))), "{}", file.display());
    }
}
