//! Real Nix daemons, each with a store of its own in a temporary folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::{Home, Run, installed, wait_until};

/// A release of Nix that `.ci/install` unpacks.
#[derive(Clone, Copy, Debug)]
pub enum Release {
    Reference,
    Oldest,
}

impl Release {
    pub fn bin(self) -> PathBuf {
        installed(match self {
            Self::Reference => "reference/bin",
            Self::Oldest => "nix-2.8/bin",
        })
    }
}

/// Whether a daemon takes its clients' word.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Clients {
    Trusted,
    Untrusted,
}

/// An installation of Nix that keeps everything in one folder.
pub struct Installation {
    pub folder: Home,
    release: Release,
}

impl Installation {
    /// `settings` are added to its `nix.conf`.
    pub fn new(release: Release, settings: &str) -> Self {
        let folder = Home::new();
        let base = "experimental-features = nix-command ca-derivations\nsubstituters =\n\
            build-users-group =\nsandbox-paths = /bin/sh=/bin/busybox\nfsync-metadata = false\n";
        let root = folder.path().join("root");
        let config = format!("{base}store = {}\n{settings}\n", root.display());
        fs::write(folder.path().join("nix.conf"), config).unwrap();
        Self { folder, release }
    }

    /// The folder that holds its `nix/store`.
    pub fn root(&self) -> PathBuf {
        self.folder.path().join("root")
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    pub fn environment(&self) -> Vec<(&'static str, PathBuf)> {
        let here = self.folder.path();
        vec![
            ("HOME", here.into()),
            ("NIX_CONF_DIR", here.into()),
            ("NIX_STATE_DIR", here.join("state")),
            ("NIX_LOG_DIR", here.join("log")),
            ("NIX_DAEMON_SOCKET_PATH", self.socket()),
            ("PATH", format!("{}:/usr/bin:/bin", self.release.bin().display()).into()),
        ]
    }

    pub fn command(&self, tool: &str) -> Command {
        let mut command = Command::new(self.release.bin().join(tool));
        command.env_clear().envs(self.environment()).stdin(Stdio::null());
        command
    }

    /// Whether the full store path `path` is valid in it.
    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        let mut check = self.command("nix-store");
        check.arg("--check-validity").arg(path.as_ref()).output().unwrap().status.success()
    }

    pub fn assert_sound(&self) {
        self.command("nix-store").args(["--verify", "--check-contents"]).succeeds();
    }
}

/// A `nix-daemon` on a private socket.
pub struct Daemon {
    child: Child,
    pub nix: Installation,
}

impl Daemon {
    pub fn start(release: Release, clients: Clients) -> Self {
        Self::with_settings(release, clients, "")
    }

    pub fn with_settings(release: Release, clients: Clients, settings: &str) -> Self {
        let trusted = if clients == Clients::Trusted { "*" } else { "" };
        let nix = Installation::new(release, &format!("trusted-users = {trusted}\n{settings}"));
        fs::set_permissions(nix.folder.path(), Permissions::from_mode(0o755)).unwrap();
        // Two connections that both find no database would race to make it.
        nix.assert_sound();
        let child = nix.command("nix-daemon").stderr(Stdio::null()).spawn().unwrap();
        wait_until("the daemon listens", || UnixStream::connect(nix.socket()).is_ok());
        Self { child, nix }
    }

    pub fn uri(&self) -> String {
        format!("unix://{}?root={}", self.nix.socket().display(), self.nix.root().display())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
