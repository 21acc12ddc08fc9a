//! Lets plugins link against the programs. Exporting every symbol would keep dead code alive, and
//! let a plugin's own SQLite or zstd bind to ours.

fn main() {
    let list = std::path::absolute("plugins/exports.list").expect("cargo runs this in the package");
    println!("cargo::rerun-if-changed=plugins/exports.list");
    // Unlike -Wl, this does not split a path at its commas.
    println!("cargo::rustc-link-arg-bins=-Xlinker");
    println!("cargo::rustc-link-arg-bins=--dynamic-list={}", list.display());
}
