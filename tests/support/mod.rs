//! What the tests share.

pub mod answers;
pub mod cache_server;
pub mod daemon;
mod listener;
pub mod sshd;
pub mod terminal;

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

pub const NIX_EXEC: &str = env!("CARGO_BIN_EXE_nix-exec");

/// How the name of each test's folder begins.
pub const TEMPORARY: &str = "nix-exec-test-";

/// A path in the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A path among the tools that `.ci/install` installs, such as `reference/bin/nix-store`.
pub fn installed(path: &str) -> PathBuf {
    let default = || std::env::home_dir().unwrap().join(".cache/nix-exec-dev");
    let path = std::env::var_os("NIX_EXEC_DEV").map_or_else(default, PathBuf::from).join(path);
    assert!(path.exists(), "{} is missing; run .ci/install", path.display());
    path
}

/// A new user: an empty home folder, which is also the working folder, with an embedded store of
/// its own, no settings of the machine's, and no binary cache.
pub struct Home {
    _folder: TempDir,
    path: PathBuf,
}

impl Home {
    #[expect(unsafe_code)]
    pub fn new() -> Self {
        // Tests that were started with a shell's `&` would pass on their deafness to Ctrl-C.
        // SAFETY: it sets no handler.
        _ = unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        let folder = tempfile::Builder::new().prefix(TEMPORARY).tempdir().unwrap();
        Self { path: folder.path().canonicalize().unwrap(), _folder: folder }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes a file, and the folders that lead to it.
    pub fn write(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// Any program, run as this user.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let kept = ["PATH", "NIX_EXEC_GC_STRESS"].map(|name| Some((name, std::env::var_os(name)?)));
        command
            .env_clear()
            .envs(kept.into_iter().flatten())
            .current_dir(&self.path)
            .stdin(Stdio::null());
        command.env("HOME", &self.path).env("NIX_CONF_DIR", self.path.join("no-settings"));
        command.env("NIX_STATE_DIR", self.path.join("no-daemon"));
        command.env("NIX_CONFIG", "substituters =\nbuild-users-group =\nflake-registry =");
        command
    }

    pub fn nix_exec(&self) -> Command {
        // So that another build, such as the release one, can be put through the same tests.
        let mut command =
            self.command(std::env::var_os("NIX_EXEC_TESTED").unwrap_or(NIX_EXEC.into()));
        command.env("NIX_REMOTE", "embedded");
        command
    }

    /// `nix-exec --as TOOL`.
    pub fn tool(&self, tool: &str) -> Command {
        let mut command = self.nix_exec();
        command.args(["--as", tool]);
        command
    }

    /// A tool of the reference Nix, on `dummy://` until it is given a `--store`.
    pub fn reference(&self, tool: &str) -> Command {
        let mut command = self.command(installed(&format!("reference/bin/{tool}")));
        // Whatever it might look for outside, such as its flake registry, it finds a closed port.
        command.env("https_proxy", "http://127.0.0.1:1").env("no_proxy", "127.0.0.1,localhost");
        command.env("NIX_REMOTE", "dummy://");
        command
    }

    /// `nix-exec -E` with an IO value, in which `args`, `lib` and the attributes of `lib` are in scope.
    pub fn script(&self, io: &str) -> Command {
        let mut command = self.nix_exec();
        command.args(["-E", &format!("{{ args, lib }}: with lib; {io}")]);
        command
    }
}

impl Drop for Home {
    /// A store's folders are read-only.
    fn drop(&mut self) {
        _ = nix_exec_store::fs::remove_tree(&self.path);
    }
}

/// Runs a command and checks how it ends.
pub trait Run {
    /// It must succeed. Gives its standard output.
    fn succeeds(&mut self) -> String;

    /// It must end with `status`. Gives its standard error.
    fn fails_with(&mut self, status: i32) -> String;
}

impl Run for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        text(&ending_with(self, 0).stdout)
    }

    #[track_caller]
    fn fails_with(&mut self, status: i32) -> String {
        text(&ending_with(self, status).stderr)
    }
}

#[track_caller]
fn ending_with(command: &mut Command, status: i32) -> Output {
    let output = command.output().unwrap();
    let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
    assert_eq!(output.status.code(), Some(status), "{command:?}\n{stdout}\n{stderr}");
    output
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

#[track_caller]
pub fn wait_until(what: &str, holds: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed().as_secs() < 60, "it never happened that {what}");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

/// Our `PATH`, with `folders` first.
pub fn path_with(folders: &[&Path]) -> std::ffi::OsString {
    let rest = std::env::var_os("PATH").unwrap_or_default();
    std::env::join_paths(folders.iter().map(PathBuf::from).chain(std::env::split_paths(&rest)))
        .unwrap()
}
