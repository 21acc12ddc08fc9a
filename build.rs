//! How the programs are linked, and which of their tests can run here.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=plugins/exports.list");
    export_the_c_interface();
    find_what_tests_need();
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

/// Loading libgcc takes longer than a short script does.
fn start_quickly() {
    let linker = std::env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into());
    let answer = Command::new(linker).arg("-print-file-name=libgcc_eh.a").output();
    if answer
        .is_ok_and(|answer| Path::new(String::from_utf8_lossy(&answer.stdout).trim()).is_file())
    {
        link_with("-Wl,--whole-archive,-l:libgcc_eh.a,--no-whole-archive");
    }
}

/// Sets `cfg(has = "…")`, so that a test that cannot run shows as ignored.
fn find_what_tests_need() {
    const NOBODY: u32 = 65534;
    println!("cargo::rustc-check-cfg=cfg(has, values(any()))");
    // Root's tests run again as an ordinary user, who may be allowed less.
    let is_root = Path::new("/proc/self").metadata().is_ok_and(|it| it.uid() == 0);
    for (need, program, arguments) in [
        ("user namespaces", "unshare", "--map-root-user --net --pid --fork --mount-proc true"),
        ("c++", "c++", "--version"),
        ("openssl", "openssl", "version"),
        ("python3", "python3", "--version"),
    ] {
        let mut probe = Command::new(program);
        if is_root && program == "unshare" {
            probe.uid(NOBODY).gid(NOBODY);
        }
        if probe.args(arguments.split(' ')).output().is_ok_and(|it| it.status.success()) {
            println!("cargo::rustc-cfg=has={need:?}");
        }
    }
    // The version that knows ports, which came with Linux 6.7.
    if landlock_version() >= 4 {
        println!("cargo::rustc-cfg=has=\"Landlock\"");
    }
}

#[expect(unsafe_code)]
fn landlock_version() -> i64 {
    const CREATE_RULESET: i64 = 444;
    const ASK_VERSION: u64 = 1;
    unsafe extern "C" {
        fn syscall(number: i64, ...) -> i64;
    }
    // SAFETY: with this flag the call reads no memory and makes nothing.
    unsafe { syscall(CREATE_RULESET, 0_u64, 0_u64, ASK_VERSION) }
}
