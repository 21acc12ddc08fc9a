//! Showing a user's command the store where its paths are named.
#![allow(unsafe_code)]

use std::ffi::{CString, OsStr};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::mount::MountPropagationFlags;
use rustix::process::{getegid, geteuid};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::steps::{NewRoot, Step, become_user, c_string};
use crate::api::Store;
use crate::format::StorePath;
use nix_exec_base::{Context, Result};

/// The host's file system with one change: a store appears in the folder its paths are named in.
/// It is no sandbox.
#[derive(Clone, Debug)]
pub struct StoreView {
    named: PathBuf,
    real: PathBuf,
}

impl StoreView {
    /// `None` if the paths of `store` lie where they are named, or not on this machine at all.
    pub fn of(store: &dyn Store) -> Option<Self> {
        let named = PathBuf::from(store.dir().as_str());
        store
            .real_dir()
            .filter(|real| *real != named)
            .map(|real| Self { named, real: real.to_owned() })
    }

    /// The folder that paths are named in, and the one where they lie.
    #[doc(hidden)]
    pub fn folders(&self) -> [&Path; 2] {
        [&self.named, &self.real]
    }

    /// The inverse of [`folders`](Self::folders).
    #[doc(hidden)]
    pub fn from_folders([named, real]: [PathBuf; 2]) -> Self {
        Self { named, real }
    }

    /// Whether `object` is among what the view shows.
    pub fn shows(&self, object: &StorePath) -> bool {
        self.real.join(object.as_str()).symlink_metadata().is_ok()
    }

    /// Whether this process has one thread, or will have in a moment, and so can enter a view.
    pub fn can_enter_in_place() -> bool {
        (0..50).any(|attempt| {
            std::thread::sleep(Duration::from_micros(attempt * 50));
            fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() == 1)
        })
    }

    /// Makes `command` run in the view, in `folder` (which may be in the store) or else in ours.
    ///
    /// The kernel lets only a process with one thread enter, so this suits spawning always, and
    /// [`CommandExt::exec`] only if [`can_enter_in_place`](Self::can_enter_in_place).
    pub fn apply(&self, command: &mut Command, folder: Option<&Path>) -> Result<()> {
        super::availability().context(|| {
            format!("cannot run a command from '{}', since that takes namespaces; try '--store embedded'", self.real.display())
        })?;
        self.apply_untried(command, folder)
    }

    /// As [`apply`](Self::apply), without first trying whether namespaces are allowed. That is
    /// quicker, but if they are not, the command fails with only the system's reason.
    pub fn apply_untried(&self, command: &mut Command, folder: Option<&Path>) -> Result<()> {
        let folder = std::path::absolute(folder.unwrap_or(Path::new(".")))
            .context(|| "finding the current folder")?;
        let as_user = become_user(geteuid().as_raw(), getegid().as_raw());
        let steps = self.steps(&folder)?;
        let enter = move || {
            // SAFETY: neither flag unshares the table of descriptors.
            let unshare = |flags| unsafe { unshare_unsafe(flags) };
            // Root does without a user namespace, and so keeps its powers.
            if unshare(UnshareFlags::NEWNS).is_err() {
                unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNS)?;
                as_user.iter().try_for_each(Step::run)?;
            }
            steps.iter().try_for_each(Step::run).map_err(io::Error::from)
        };
        // SAFETY: steps neither allocate nor take locks.
        unsafe { command.pre_exec(enter) };
        Ok(())
    }

    fn steps(&self, folder: &Path) -> Result<Vec<Step>> {
        let real = self.real.canonicalize().at("locating", &self.real)?;
        let follow_host = MountPropagationFlags::DOWNSTREAM;
        let (source, at) = (c_string(&real)?, c_string(&self.named)?);
        if let Ok(mut hosts_own) = fs::read_dir(&self.named) {
            // Where Nix is installed, the host's programs live in the folder that we cover.
            let mount = match hosts_own.next() {
                Some(_) => Step::Overlay {
                    layers: overlay_options([&real, &self.named])?,
                    top: source,
                    at,
                },
                None => Step::Bind { source, at },
            };
            return Ok(vec![Step::Isolate(follow_host), mount, Step::Enter(c_string(folder)?)]);
        }
        // There is nothing to mount on, so the folders above are made anew, with all else they hold.
        let mut root = NewRoot::new(Vec::new(), follow_host, &real)?;
        let above: Vec<_> = self.named.ancestors().skip(1).collect();
        for parent in above.into_iter().rev() {
            let Ok(resolved) = parent.canonicalize() else { break };
            for entry in fs::read_dir(&resolved).at("listing", parent)?.flatten() {
                let at = parent.join(entry.file_name());
                if !self.named.starts_with(&at) && entry.metadata().is_ok() {
                    root.bind(&at, &entry.path(), true)?;
                }
            }
        }
        root.bind(&self.named, &real, true)?;
        let mut steps = root.finish(folder)?;
        // What a command wrote to this root would be lost without a word.
        steps.push(Step::ReadOnly { at: c"/".into(), recursive: false });
        Ok(steps)
    }
}

fn overlay_options(layers: [&Path; 2]) -> Result<CString> {
    let escape = |layer: &Path| {
        let escaped =
            |&byte: &u8| b"\\:,".contains(&byte).then_some(b'\\').into_iter().chain([byte]);
        layer.as_os_str().as_bytes().iter().flat_map(escaped).collect::<Vec<_>>()
    };
    c_string(OsStr::from_bytes(&[b"lowerdir=".to_vec(), layers.map(escape).join(&b':')].concat()))
}
