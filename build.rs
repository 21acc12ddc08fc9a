//! How the programs are linked.

use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=plugins/exports.list");
    export_the_c_interface();
    if std::env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|library| library == "gnu") {
        start_quickly();
    }
}

fn link_with(argument: &str) {
    println!("cargo::rustc-link-arg-bins={argument}");
}

/// Exporting every symbol would keep dead code alive, and let a plugin's own SQLite or zstd bind to
/// ours.
fn export_the_c_interface() {
    let list = std::path::absolute("plugins/exports.list").expect("cargo runs this in the package");
    // Unlike -Wl, this does not split a path at its commas.
    link_with("-Xlinker");
    link_with(&format!("--dynamic-list={}", list.display()));
}

/// Relocating the program and loading libgcc take longer than a short script does.
fn start_quickly() {
    link_with("-no-pie");
    let linker = std::env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into());
    let answer = Command::new(linker).arg("-print-file-name=libgcc_eh.a").output();
    if answer
        .is_ok_and(|answer| Path::new(String::from_utf8_lossy(&answer.stdout).trim()).is_file())
    {
        link_with("-Wl,--whole-archive,-l:libgcc_eh.a,--no-whole-archive");
    }
}
