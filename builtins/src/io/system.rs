//! The process's surroundings: variables, the working folder, the clock, and its own end.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use nix_exec_evaluator::{Error, Value};
use nix_exec_io_monad::{Action, Effect, Stop, duration};

use crate::errors::SystemResult;

pub(super) static EFFECTS: &[Effect] = &[
    Effect::unary("getEnv", |ev, name| {
        let value = variable(ev.force_string(name)?.as_os_str());
        Ok(value.map_or(Value::NULL, |value| ev.string(value.as_bytes())).into())
    }),
    Effect::nullary("cwd", |ev| {
        let folder = std::env::current_dir().cannot("find the working folder", ".")?;
        Ok(ev.string(folder.as_os_str().as_bytes()).into())
    }),
    Effect::nullary("now", |ev| {
        Ok(ev.float(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()).into())
    }),
    Effect::unary("sleep", |ev, seconds| duration(ev, seconds).map(Action::Sleep)),
    Effect::unary("exit", |ev, status| {
        let status = ev.force_int(status)?;
        let out_of_range =
            |_| Error::other(format!("an exit status must be from 0 to 255, not {status}"));
        Err(Stop::Exit(status.try_into().map_err(out_of_range)?).into())
    }),
];

/// The C library would take `A=B` for the variable `A`, if its value began with `B=`.
pub(crate) fn variable(name: &OsStr) -> Option<OsString> {
    std::env::var_os(name).filter(|_| !name.as_bytes().contains(&b'='))
}
