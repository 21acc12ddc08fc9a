//! `lib.builtins.reexec`.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;

use nix_exec_evaluator::{Evaluator, Result};
use nix_exec_io_monad::{Action, Effect};
use nix_exec_store::Hash;

use super::command::Command;
use crate::Session;
use crate::locate::Link;
use crate::lookup::absolute;

/// The programs that this process has become, as hashes of their paths. A wrapper script is not
/// the file that ends up running, so only this keeps it from being started again and again.
/// Commands do not inherit it.
pub(super) const HISTORY: &str = "NIX_EXEC_REEXECUTED";

pub(super) static EFFECTS: &[Effect] =
    &[Effect::unary("reexec", |ev, path| Command::with(ev, ev.list(&[path]), reexec))];

fn reexec(ev: &Evaluator, mut command: Command) -> Result<Action> {
    let mut arguments = std::env::args_os();
    let started_as = arguments.next().unwrap_or_default();
    let path = &command.argv[0];
    let (mark, history) =
        (Hash::sha256(path).to_nix32(), std::env::var(HISTORY).unwrap_or_default());
    if started_as.as_bytes() == path || history.contains(&mark) || is_running(ev, path)? {
        return Ok(Action::DONE);
    }
    command.argv.extend(arguments.map(OsStringExt::into_vec));
    command.env.push((HISTORY.into(), Some(format!("{history} {mark}").trim().into())));
    super::process::exec(ev, command)
}

fn is_running(ev: &Evaluator, path: &[u8]) -> Result<bool> {
    let identity = |path: &std::path::Path| path.metadata().map(|file| (file.dev(), file.ino()));
    let running = std::env::current_exe().and_then(|path| identity(&path));
    let asked = Session::of(ev).access(&absolute(path)?, Link::Follow, identity)?;
    Ok(asked.is_ok_and(|asked| running.is_ok_and(|running| running == asked)))
}
