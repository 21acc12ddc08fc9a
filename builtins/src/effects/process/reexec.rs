//! `lib.builtins.reexec`.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use nix_exec_evaluator::Result;
use nix_exec_store::Hash;
use serde::Serialize;

use super::Program;
use super::command::{Command, Stage};
use crate::effects::data::Text;
use crate::effects::permission::Need;
use crate::effects::request::{Definition, Reply, Request, Services, define, functions};
use crate::world::Link;

/// The programs that this process has become, as hashes of their paths. A wrapper script is not
/// the file that ends up running, so only this keeps it from being started again and again.
/// Commands do not inherit it.
pub(super) const HISTORY: &str = "NIX_EXEC_REEXECUTED";

pub(crate) static EFFECTS: &[Definition] = &[define::<Reexec>()];

#[derive(Serialize)]
struct Reexec {
    path: Text,
}

functions! { Reexec(path) Never = |it| Self { path: it.text(path)? }; }

impl Request for Reexec {
    const NAME: &'static str = "reexec";
    const MAY_REPLACE_US: bool = true;
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        vec![Need::Run(Program::named(self.path.clone()))]
    }

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        let (path, mut arguments) = (self.path, std::env::args_os());
        let started_as = arguments.next().unwrap_or_default();
        let (mark, history) =
            (Hash::sha256(&*path).to_nix32(), std::env::var(HISTORY).unwrap_or_default());
        if *started_as.as_bytes() == *path
            || history.contains(&mark)
            || is_running(services, &path)?
        {
            return Ok(Reply::Now(()));
        }
        let argv = [path].into_iter().chain(arguments.map(Text::of)).collect();
        let env = vec![(Text::of(HISTORY), Some(Text::of(format!("{history} {mark}").trim())))];
        super::exec(services, Command::of(Stage { argv, env, ..Stage::default() }))
    }
}

fn is_running(services: &Services, path: &[u8]) -> Result<bool> {
    let identity = |file: std::fs::Metadata| (file.dev(), file.ino());
    let running = std::env::current_exe().and_then(std::fs::metadata).map(identity);
    let asked = services.find(path, Link::Follow)?;
    Ok(asked.is_ok_and(|(_, asked)| running.is_ok_and(|running| running == identity(asked))))
}
