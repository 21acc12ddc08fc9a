//! `nix-exec`: flags in, exit status out.

mod bridge;
mod generate;
mod options;
mod script;
mod tools;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use nix_exec_builtins::Ending;
use nix_exec_io_monad::{Stop, die_of};

fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let outcome = match tools::chosen(&arguments) {
        Ok(Some((tool, arguments))) => tool(arguments),
        Ok(None) if arguments.get(1).is_some_and(|flag| flag == "--bridge") => {
            bridge::main(&arguments[2..])
        }
        Ok(None) => script::main(arguments),
        Err(ending) => Err(ending),
    };
    let Err(Ending { report, stop, .. }) = outcome else { return ExitCode::SUCCESS };
    // If standard error is closed, the status is all that can be said.
    _ = std::io::stderr().write_all(&report);
    match stop {
        Stop::Exit(status) => status.into(),
        Stop::Signal(signal) => die_of(signal),
    }
}
