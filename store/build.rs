//! Compiles the launcher of the sandbox's shell, which the library holds as bytes.

use std::path::PathBuf;

const SOURCE: &str = "src/sandbox/launcher.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let folder = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // The user's CFLAGS are left out: a sanitizer or a profiler would need a C library.
    let status = std::process::Command::new(cc::Build::new().get_compiler().path())
        .args([
            "-Os",
            "-s",
            "-fPIC",
            "-shared",
            "-nostdlib",
            "-fno-builtin",
            "-fno-stack-protector",
        ])
        .args(["-Wl,-e,start", SOURCE, "-o"])
        .arg(folder.join("launcher"))
        .status();
    assert!(status.as_ref().is_ok_and(|it| it.success()), "compiling {SOURCE}: {status:?}");
}
