//! The builders that are part of the runner, and need no sandbox.

mod buildenv;
mod fetchurl;
mod unpack_channel;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use unpack_channel::unpack_channels_with;

use super::job::Build;
use super::monitor::Monitor;
use crate::api::Store;
use crate::format::OutputName;
use nix_exec_base::links::{LastLink, resolve_path};
use nix_exec_base::settings::Sandbox;
use nix_exec_base::{Cancel, Error, ErrorKind, Result};

pub(super) fn run(build: &Build<'_>, monitor: &mut Monitor, cancel: &Cancel) -> Result<()> {
    let builder = &build.job.derivation.builder;
    let outcome = match builder.as_slice() {
        b"builtin:buildenv" => buildenv::run(build, monitor, cancel),
        b"builtin:fetchurl" => fetchurl::run(build, monitor, cancel),
        b"builtin:unpack-channel" => unpack_channel::run(build),
        _ => Err(Error::new(format!("unsupported builtin builder '{builder}'"))),
    };
    outcome.map_err(|error| {
        monitor.record(format!("error: {error}\n").as_bytes());
        match error.kind() {
            ErrorKind::Cancelled | ErrorKind::Refused => error,
            ErrorKind::TimedOut => monitor.failure(ErrorKind::TimedOut, "failed"),
            _ => monitor.failure(ErrorKind::BuildFailed, "failed"),
        }
    })
}

fn required(build: &Build<'_>, name: &str) -> Result<String> {
    let builder = &build.job.derivation.builder;
    let missing = || Error::new(format!("'{builder}' needs the attribute '{name}'"));
    build.attrs.string(name)?.ok_or_else(missing)
}

/// Where to make the one output.
fn output(build: &Build<'_>) -> Result<PathBuf> {
    let output = build.scratch_outputs.get(&OutputName::OUT);
    let output = output.ok_or_else(|| Error::new("a builtin builder needs the output 'out'"))?;
    Ok(build.made().join(output.as_str()))
}

/// The files that a builder would see if it were a program: its inputs, and the host's only where
/// there is no sandbox.
struct Visible<'a> {
    build: &'a Build<'a>,
    has_host: bool,
}

/// A file that is there, without links on the way to it.
struct Found {
    name: PathBuf,
    place: PathBuf,
}

impl<'a> Visible<'a> {
    fn new(build: &'a Build<'a>) -> Result<Self> {
        let is_off = build.store.config().settings.sandbox()? == Sandbox::Off;
        let has_host = is_off && !build.store.layout().is_diverted();
        if has_host {
            build.store.gate().read("/".as_ref(), LastLink::Follow)?;
        }
        Ok(Self { build, has_host })
    }

    fn find(&self, name: &Path) -> Option<Found> {
        let read_link = |it: &Path| Ok::<_, ()>(self.place(it).and_then(|it| it.read_link().ok()));
        let name = resolve_path(name.is_absolute().then_some(name)?, LastLink::Follow, read_link)
            .ok()??;
        Some(Found { place: self.place(&name).filter(|place| place.exists())?, name })
    }

    fn place(&self, name: &Path) -> Option<PathBuf> {
        if self.has_host {
            return Some(name.to_owned());
        }
        let store = &self.build.store;
        let (object, _) = store.dir().split(name.as_os_str().as_bytes()).ok()?;
        let below = name.strip_prefix(store.dir().as_str()).ok()?;
        self.build.inputs.contains(&object).then(|| store.layout().real.join(below))
    }
}
