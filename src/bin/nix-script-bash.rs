//! `nix-script-bash`: `nix-script` for bash scripts, which need no building.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let beside = std::env::current_exe().map(|own| own.with_file_name("nix-script"));
    let program = beside.ok().filter(|it| it.exists()).unwrap_or_else(|| "nix-script".into());
    let error = Command::new(&program)
        .args(["--build-command", "cp $SRC $OUT", "--interpreter", "bash"])
        .args(std::env::args_os().skip(1))
        .exec();
    _ = writeln!(std::io::stderr(), "error: cannot run '{}': {error}", program.display());
    ExitCode::FAILURE
}
