//! What `builtins.exec` does not pass on, found by looking at the Nix that is our parent. Linux only.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::parent_id;

use nix_exec_base::Settings;
use nix_exec_base::settings::{state_dir, xdg_home};
use rustix::process::{PidfdFlags, PidfdGetfdFlags, getppid, pidfd_getfd, pidfd_open};

/// Makes Nix's standard output ours. If that cannot be done safely, standard error takes its place.
pub fn share_output() -> io::Result<()> {
    let output = duplicate_output().or_else(reopen_output);
    let output = output.map_or_else(|| io::stderr().as_fd().try_clone_to_owned(), Ok)?;
    Ok(rustix::stdio::dup2_stdout(output)?)
}

/// Many systems do not allow this.
fn duplicate_output() -> Option<OwnedFd> {
    let parent = pidfd_open(getppid()?, PidfdFlags::empty()).ok()?;
    pidfd_getfd(parent, 1, PidfdGetfdFlags::empty()).ok()
}

/// A file that is opened again has a position of its own, so unless Nix appends to it too, Nix
/// would later write over what we wrote.
fn reopen_output() -> Option<OwnedFd> {
    let path = format!("/proc/{}/fd/1", parent_id());
    if fs::metadata(&path).ok()?.is_file() {
        let info = fs::read_to_string(format!("/proc/{}/fdinfo/1", parent_id())).ok()?;
        let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
        if u32::from_str_radix(flags.trim(), 8).ok()? & rustix::fs::OFlags::APPEND.bits() == 0 {
            return None;
        }
    }
    File::options().append(true).open(path).ok().map(OwnedFd::from)
}

/// Takes on what Nix's command line sets, its store above all. Its files and variables we have
/// read already.
pub fn adopt_settings(settings: &mut Settings) {
    let line = fs::read(format!("/proc/{}/cmdline", parent_id())).unwrap_or_default();
    let words: Vec<_> = String::from_utf8_lossy(&line).split('\0').map(String::from).collect();
    for (name, value) in nix_exec::options::assignments_among(&words) {
        settings.set(&name, &value);
    }
    // They confine Nix's evaluation, of which a request is no part.
    settings.set("pure-eval", "false");
    settings.set("restrict-eval", "false");

    // Where there is no /nix, `auto` means this store to Nix and `embedded` to us.
    if settings.store().is_ok_and(|store| matches!(store, "" | "auto"))
        && !state_dir().exists()
        && let Ok(root) =
            xdg_home("XDG_DATA_HOME", ".local/share").map(|data| data.join("nix/root"))
        && let Some(root) = root.to_str().filter(|_| root.exists())
    {
        settings.set("store", root);
    }
}
