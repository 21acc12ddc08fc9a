//! Inside a crate, each folder uses only those before it.

use std::fs;
use std::path::Path;

use crate::support::checkout;

/// Every source file in a folder, with its text.
fn sources(folder: &Path) -> Vec<(String, String)> {
    let read = |path: std::path::PathBuf| match path.extension() {
        None => sources(&path),
        Some(kind) if kind == "rs" => {
            vec![(path.display().to_string(), fs::read_to_string(path).unwrap())]
        }
        Some(_) => Vec::new(),
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

/// The first names of the paths from the crate's root that a file's code has. Its tests may use
/// anything.
fn roots(text: &str, depth: usize) -> Vec<String> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.replace(&"super::".repeat(depth), "crate::");
    let name = |path: &str| {
        path.trim().chars().take_while(|it| it.is_alphanumeric() || *it == '_').collect()
    };
    let mut names = Vec::new();
    for path in code.split("crate::").skip(1) {
        let Some(group) = path.strip_prefix('{') else {
            names.push(name(path));
            continue;
        };
        let mut open = 0;
        let items = group.split(';').next().unwrap().split(|next| {
            open += i32::from(next == '{') - i32::from(next == '}');
            next == ',' && open == 0
        });
        names.extend(items.map(name).filter(|it: &String| !it.is_empty() && it != "self"));
    }
    names
}

/// What the folders of a crate take from later ones, or from its root, which has everything.
fn backward_uses(source: &str, order: &[&str]) -> Vec<String> {
    let mut found = Vec::new();
    for (index, folder) in order.iter().enumerate() {
        let folder = checkout(source).join(folder);
        for (path, text) in sources(&folder).into_iter().filter(|it| !it.0.ends_with("/tests.rs")) {
            let depth = Path::new(&path).strip_prefix(&folder).unwrap().iter().count();
            let names = roots(&text, depth + usize::from(!path.ends_with("/mod.rs")));
            let later = names.into_iter().filter(|name| !order[..=index].contains(&&**name));
            found.extend(later.map(|name| format!("{path} uses crate::{name}")));
        }
    }
    found
}

const BUILTINS: &[&str] = &["pure", "world", "impure", "effects", "session"];

#[test]
fn the_arrows_point_one_way() {
    assert_eq!(backward_uses("builtins/src", BUILTINS), [""; 0]);
    let store = backward_uses(
        "store/src",
        &["fs", "format", "api", "protocol", "sandbox", "local", "build", "backend"],
    );
    // The trait `Store` was released with a method that names the local store.
    let store: Vec<_> =
        store.iter().filter(|it| !it.ends_with("api/store.rs uses crate::released")).collect();
    assert!(store.is_empty(), "{store:#?}");
}

#[test]
fn a_wrong_order_is_noticed() {
    assert!(!backward_uses("builtins/src", &["impure", "world", "pure"]).is_empty());
    assert_eq!(
        roots("use crate::{a::{b, c}, d}; super::super::e::f(); super::g", 2),
        ["a", "d", "e"]
    );
}

#[test]
fn pure_builtins_know_only_the_evaluator_and_no_builtin_goes_past_the_world() {
    for folder in ["pure", "impure"] {
        for (path, text) in sources(&checkout("builtins/src").join(folder)) {
            for way_out in [
                "std::fs",
                "std::env",
                "std::time",
                "std::process",
                "std::net",
                "rustix::fs",
                "Resources",
            ] {
                assert!(!text.contains(way_out), "{path} uses {way_out}");
            }
            let others = text.replace("nix_exec_evaluator", "").contains("nix_exec_");
            assert!(folder == "impure" || !others, "{path} uses another crate of ours");
        }
    }
}
