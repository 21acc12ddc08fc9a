//! `nix-exec`: flags in, exit status out.

mod bridge;
mod repl;
mod script;
mod tools;

use std::ffi::OsString;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: nix_exec::memory::Allocator = nix_exec::memory::Allocator;

fn main() -> ExitCode {
    nix_exec_io_monad::keep_exit_statuses();
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let outcome = match tools::chosen(&arguments) {
        _ if let Some(error) = nix_exec_script::shell::resume(&arguments) => Err(error.into()),
        Ok(Some((tool, arguments))) => tool(arguments),
        Ok(None) if arguments.get(1).is_some_and(|flag| flag == "--bridge") => {
            bridge::main(&arguments[2..])
        }
        Ok(None) => script::main(arguments),
        Err(exit) => Err(exit),
    };
    nix_exec::conclude(outcome)
}
