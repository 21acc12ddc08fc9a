//! Runs a test in a process of its own that may mount file systems.

use std::ffi::{CString, OsStr};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, unmount};
use rustix::thread::{CapabilitiesSecureBits, set_capabilities_secure_bits};

use crate::support::{Home, text};

pub const NOBODY: u32 = 65534;

/// Tells the inner process that it is that, and whether it was started by root.
const MARKER: &str = "NIX_EXEC_TEST_NAMESPACE";

pub struct Namespace {
    home: Home,
    /// Whether there are other users. If not, we are root only within a user namespace.
    pub has_users: bool,
}

/// Runs the calling test again in a mount namespace, where it comes to `body`.
pub fn in_mount_namespace(body: impl FnOnce(&Namespace)) {
    if let Some(started_by) = std::env::var_os(MARKER) {
        return body(&Namespace::new(started_by == "root"));
    }
    let is_root = rustix::process::geteuid().is_root();
    let mut again = Command::new("unshare");
    again.args(if is_root { &["--mount"][..] } else { &["--mount", "--map-root-user"] });
    again.arg(std::env::current_exe().unwrap()).args([
        "--exact",
        "--include-ignored",
        "--nocapture",
    ]);
    again.arg(std::thread::current().name().unwrap());
    let output = again.env(MARKER, if is_root { "root" } else { "user" }).output().unwrap();
    let report = text(&output.stdout) + &text(&output.stderr);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
    print!("{report}");
}

impl Namespace {
    fn new(has_users: bool) -> Self {
        let home = Home::new();
        fs::set_permissions(home.path(), fs::Permissions::from_mode(0o755)).unwrap();
        // An ordinary user may not be able to reach the program where it lies.
        mount_bind(home.nix_exec().get_program(), home.write("nix-exec", "")).unwrap();
        if !has_users {
            // What this thread starts gets no capabilities, and so obeys modes as any owner does.
            set_capabilities_secure_bits(CapabilitiesSecureBits::NO_ROOT).unwrap();
        }
        Self { home, has_users }
    }

    pub fn path(&self) -> &Path {
        self.home.path()
    }

    pub fn nix_exec(&self) -> PathBuf {
        self.path().join("nix-exec")
    }

    /// The user and the group that [`command`](Self::command) runs as.
    pub fn user(&self) -> u32 {
        if self.has_users { NOBODY } else { 0 }
    }

    /// Returns a command that runs in `directory` without privileges.
    pub fn command(&self, program: impl AsRef<OsStr>, directory: &Path) -> Command {
        let mut command = self.home.command(program);
        command.current_dir(directory).env("NIX_REMOTE", "dummy://").env("LC_ALL", "C");
        if self.has_users {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// As [`Home::script`], without privileges.
    pub fn script(&self, io: &str, directory: &Path) -> Command {
        let mut command = self.command(self.nix_exec(), directory);
        command.args(self.home.script(io).get_args());
        command
    }

    /// Mounts a file system that anybody may write to.
    pub fn mount(&self, name: &str, options: &str) -> Tmpfs {
        let directory = self.path().join(name);
        fs::create_dir_all(&directory).unwrap();
        let options = CString::new(options).unwrap();
        mount("none", &directory, "tmpfs", MountFlags::empty(), &*options).unwrap();
        Tmpfs(directory)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        _ = unmount(self.nix_exec(), UnmountFlags::DETACH);
    }
}

/// A file system in memory. Dropping it unmounts it, with all that is mounted within it.
pub struct Tmpfs(PathBuf);

impl Tmpfs {
    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        unmount(&self.0, UnmountFlags::DETACH).unwrap();
    }
}
