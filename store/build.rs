//! Compiles the launcher of the sandbox's shell, which the library holds as bytes.

use std::path::{Path, PathBuf};
use std::process::Command;

const SOURCE: &str = "src/sandbox/launcher.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let folder = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // The user's CFLAGS are left out: a sanitizer or a profiler would need a C library.
    let cc = |arguments: &[&str], input: &Path, output: &str| {
        let mut command = Command::new(cc::Build::new().get_compiler().path());
        let status = command.args(arguments).arg(input).arg("-o").arg(folder.join(output)).status();
        assert!(status.as_ref().is_ok_and(|it| it.success()), "compiling {SOURCE}: {status:?}");
        folder.join(output)
    };
    // In two steps, since under -nostdlib zig has no headers either.
    let flags = ["-c", "-Os", "-fPIC", "-fno-builtin", "-fno-stack-protector"];
    let object = cc(&flags, SOURCE.as_ref(), "launcher.o");
    cc(&["-s", "-shared", "-nostdlib", "-Wl,-e,start"], &object, "launcher");
}
