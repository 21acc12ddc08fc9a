//! The setting `post-build-hook`: a program of the user's that is told of each finished build.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::api::{OutputPaths, Store};
use crate::format::{StorePath, StorePathSet};
use crate::local::{Layout, LocalStore};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Context, Result};

const POLL: Duration = Duration::from_millis(20);

/// Runs the hook, if there is one. As in Nix, its failure is the build's, but the outputs stay.
pub(super) fn run(
    store: &LocalStore,
    derivation: &StorePath,
    outputs: &OutputPaths,
    cancel: &Cancel,
) -> Result<()> {
    let Some(hook) = store.config().settings.post_build_hook() else { return Ok(()) };
    let outputs: StorePathSet = outputs.values().cloned().collect();
    let outputs: Vec<_> = outputs.iter().map(|path| store.dir().print(path)).collect();
    let (output, writer) = io::pipe()?;
    let mut child = Command::new(&hook)
        .env("DRV_PATH", store.dir().print(derivation))
        .env("OUT_PATHS", outputs.join(" "))
        .env("NIX_CONFIG", nix_config(store))
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()
        .at("starting the post-build-hook", &hook)?;

    // On a thread that can be left behind, since the hook's own children may hold the pipe.
    let (sender, lines) = mpsc::sync_channel(64);
    thread::Builder::new().spawn(move || {
        BufReader::new(output).split(b'\n').map_while(Result::ok).try_for_each(|it| sender.send(it))
    })?;
    let log = &store.config().log;
    let status = loop {
        if let Err(cancelled) = cancel.check() {
            let _ = child.kill().and_then(|()| child.wait());
            return Err(cancelled);
        }
        match lines.recv_timeout(POLL) {
            Ok(line) => {
                log.info(format_args!("post-build-hook: {}", String::from_utf8_lossy(&line)))
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => match child.try_wait()? {
                Some(status) => break status,
                None => thread::sleep(POLL),
            },
        }
    };
    if !status.success() {
        bail!("the post-build-hook '{}' failed with {status}", hook.display());
    }
    Ok(())
}

/// Our settings, and our store by a name that Nix knows, for the commands that the hook runs.
fn nix_config(store: &LocalStore) -> OsString {
    let mut text = OsString::new();
    for (name, value) in store.config().settings.overrides() {
        // These two are about this one command, and are flags to Nix.
        let is_ours = matches!(name.as_str(), "eval-store" | "repair");
        if !is_ours && !value.as_encoded_bytes().contains(&b'\n') {
            text.extend([name.as_ref(), " = ".as_ref(), value, "\n".as_ref()]);
        }
    }
    let Layout { dir, real, state, logs, .. } = store.layout();
    let [dir, real, state, logs] = [Path::new(dir.as_str()), real, state, logs]
        .map(|path| percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC));
    text.push(format!("store = local?store={dir}&real={real}&state={state}&log={logs}\n"));
    text
}
