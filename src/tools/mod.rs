//! nix-script, and stand-ins for Nix's own programs, chosen by `--as NAME` or by the name of a link
//! to the binary.

mod build;
mod expressions;
mod instantiate;
mod nix_script;
mod realising;
mod shell;
mod store;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;

use nix_exec_builtins::{Exit, write_error};

/// It gets its own name, then its flags.
type Tool = fn(Vec<OsString>) -> Result<(), Exit>;

const TOOLS: &[(&str, Tool)] = &[
    ("nix-build", build::main),
    ("nix-instantiate", instantiate::main),
    ("nix-script", nix_script::main),
    ("nix-script-bash", nix_script::bash),
    ("nix-shell", shell::main),
    ("nix-store", store::main),
];

/// The tool that a command line asks for, if any, and its arguments.
pub fn chosen(arguments: &[OsString]) -> Result<Option<(Tool, Vec<OsString>)>, Exit> {
    let find = |name: &[u8], flags: &[OsString]| {
        let &(name, tool) = TOOLS.iter().find(|(known, _)| known.as_bytes() == name)?;
        Some((tool, [&[name.into()], flags].concat()))
    };
    let Some((program, flags)) = arguments.split_first() else { return Ok(None) };
    let linked =
        Path::new(program).file_name().and_then(|name| find(name.as_encoded_bytes(), flags));
    let asked = match flags {
        _ if linked.is_some() => return Ok(linked),
        [flag, rest @ ..] if flag == "--as" => {
            rest.split_first().and_then(|(name, rest)| find(name.as_encoded_bytes(), rest))
        }
        [flag, rest @ ..] if let Some(name) = flag.as_encoded_bytes().strip_prefix(b"--as=") => {
            find(name, rest)
        }
        _ => return Ok(None),
    };
    let names: Vec<_> = TOOLS.iter().map(|(name, _)| *name).collect();
    asked
        .map(Some)
        .ok_or_else(|| Exit::failed(format_args!("'--as' takes one of: {}", names.join(", ")), 1))
}

/// Writes to standard output.
fn output(parts: &[&[u8]]) -> nix_exec_evaluator::Result<()> {
    let mut stdout = std::io::stdout().lock();
    parts
        .iter()
        .try_for_each(|part| stdout.write_all(part))
        .and_then(|()| stdout.flush())
        .map_err(write_error)
}
