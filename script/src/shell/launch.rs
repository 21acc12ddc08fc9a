//! Becoming bash, in a view of the store if that lies elsewhere than its paths say.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix_exec_base::{Context, Error, Result};
use nix_exec_store::Store;
use nix_exec_store::sandbox::StoreView;
use rustix::fs::{MemfdFlags, memfd_create};

/// Followed by the view's two folders and a command.
const RESUME: &str = "--enter-store-view";

/// Shell code that sources `code` from a descriptor which bash inherits. A file would be left
/// behind by every script, since bash cleans nothing up when it becomes an interpreter.
pub(super) fn sourcing(code: &str) -> Result<String> {
    let doing = || "passing the environment to bash";
    let file = memfd_create("set-up", MemfdFlags::empty()).map_err(std::io::Error::from);
    let mut file = File::from(file.context(doing)?);
    file.write_all(code.as_bytes()).context(doing)?;
    Ok(format!("source /proc/self/fd/{0}; exec {0}<&-\n", file.into_raw_fd()))
}

/// Replaces this process. `command` inherits no variable. It returns only if that fails.
pub(super) fn exec(command: Command, store: &dyn Store) -> Error {
    match StoreView::of(store) {
        // A download may have left a thread, which keeps this process out of a view. Exec ends it.
        Some(view) if !StoreView::can_enter_in_place() => {
            let mut again = Command::new("/proc/self/exe");
            again
                .arg(RESUME)
                .args(view.folders())
                .arg(command.get_program())
                .args(command.get_args());
            again.env_clear().envs(command.get_envs().filter_map(|(name, it)| Some((name, it?))));
            Error::from(again.exec()).context("starting again, to enter the store's view")
        }
        view => exec_in(command, view),
    }
}

/// Goes on into a shell, if a program was started again for that. Its `main` must call this first.
pub fn resume(arguments: &[OsString]) -> Option<Error> {
    let [_, flag, named, real, program, arguments @ ..] = arguments else { return None };
    (flag == RESUME).then(|| {
        let mut command = Command::new(program);
        command.args(arguments);
        exec_in(command, Some(StoreView::from_folders([named.into(), real.into()])))
    })
}

fn exec_in(mut command: Command, view: Option<StoreView>) -> Error {
    let viewed = view.map_or(Ok(()), |view| view.apply_untried(&mut command, None));
    let error = viewed.err().unwrap_or_else(|| command.arg0("bash").exec().into());
    error.context(format_args!("executing shell '{}'", command.get_program().display()))
}
