//! How the programs answer and end.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use nix_exec_base::Context;
use nix_exec_builtins::Exit;
use nix_exec_io_monad::{Stop, die_of};

/// Writes a program's whole answer to standard output. A reader that has gone is no error.
pub fn print(text: &[u8]) -> Result<(), Exit> {
    match std::io::stdout().write_all(text) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written.context(|| "writing to standard output")?),
    }
}

/// Reports how the work ended, and ends the program likewise.
pub fn conclude(outcome: Result<(), Exit>) -> ExitCode {
    let Err(Exit { report, stop, .. }) = outcome else { return ExitCode::SUCCESS };
    // If standard error is closed, the status is all that can be said.
    _ = std::io::stderr().write_all(&report);
    match stop {
        Stop::Exit(status) => status.into(),
        Stop::Signal(signal) => die_of(signal),
    }
}
