//! Cargo installs no links, so `nix-script` and `nix-script-bash` are small programs that act as one.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

/// Becomes the nix-exec beside this program, or else the one in `PATH`, under this program's name.
pub fn run() -> ExitCode {
    let beside = std::env::current_exe().map(|own| own.with_file_name("nix-exec"));
    let program = beside.ok().filter(|it| it.exists()).unwrap_or_else(|| "nix-exec".into());
    let error = Command::new(&program)
        .arg0(env!("CARGO_BIN_NAME"))
        .args(std::env::args_os().skip(1))
        .exec();
    _ = writeln!(std::io::stderr(), "error: cannot run '{}': {error}", program.display());
    ExitCode::FAILURE
}
