//! A network whose configurations are single files, so that nothing has to be built.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value as Json;

use super::{User, deploy, deployer};
use crate::support::daemon::{Installation, Release};
use crate::support::sshd::SshHost;
use crate::support::{path_with, text, wait_until};

/// Activation takes two steps, and keeps a log. It waits between them while `gate-VERSION` is
/// there, runs `hook-VERSION`, and fails if `broken-VERSION` is there.
const DEFAULTS: &str = r#"
    checkAttempts = 1;
    activate = ''
      cd "$root"
      read -r version <"$configuration" || true
      echo "$version" >first
      echo "begin $version" >>log
      while [ -e "gate-$version" ]; do sleep 0.02; done
      [ ! -e "hook-$version" ] || . "./hook-$version"
      [ ! -e "broken-$version" ] || { echo "$version is broken" >&2; exit 3; }
      echo "$version" >second
      echo "end $version" >>log
    '';
"#;

/// A hook. The activation's parent is `timeout`, and that one's is the watcher.
pub const KILL_THE_WATCHER: &str = "read -r _ _ _ watcher _ </proc/$PPID/stat; kill -9 $watcher";

pub struct Host {
    pub root: PathBuf,
    /// The attributes that lead to it.
    pub address: String,
}

impl Host {
    pub fn folder(user: &User, name: &str) -> Self {
        let root = user.home.path().join(name);
        fs::create_dir_all(&root).unwrap();
        Self { address: format!("root = {root:?};"), root }
    }

    pub fn links(&self) -> PathBuf {
        self.root.join("nix/var/nix/gcroots/deploy/site")
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.root.join(file)).unwrap_or_default().trim().to_owned()
    }

    pub fn write(&self, file: &str, contents: &str) {
        fs::write(self.root.join(file), contents).unwrap();
    }

    pub fn remove(&self, file: &str) {
        fs::remove_file(self.root.join(file)).unwrap();
    }

    /// The version that it runs, which must be whole.
    #[track_caller]
    pub fn version(&self) -> String {
        assert_eq!(self.read("first"), self.read("second"), "{}", self.read("log"));
        self.read("first")
    }

    #[track_caller]
    pub fn await_activation(&self, version: &str) {
        wait_until("the activation begins", || self.read("first") == version);
    }

    /// Waits until no switch is under way, and lets none begin while the result is kept.
    pub fn at_rest(&self) -> fs::File {
        let lock = fs::File::open(self.links().join("lock")).unwrap();
        wait_until("the host's lock is free", || lock.try_lock_shared().is_ok());
        lock
    }
}

/// A host with a real sshd, and a store of its own that the reference Nix serves.
pub struct Machine {
    pub host: Host,
    pub sshd: SshHost,
    pub nix: Installation,
}

impl Machine {
    /// Its `sh` is bash, as on NixOS.
    pub fn start() -> Self {
        Self::with_shell("/bin/bash")
    }

    pub fn with_shell(shell: &str) -> Self {
        let nix = Installation::new(Release::Reference, "");
        let folder = nix.folder.path();
        std::os::unix::fs::symlink(shell, folder.join("sh")).unwrap();
        let path = path_with(&[folder, &Release::Reference.bin()]);
        let (sshd, root) = (SshHost::start(&nix, &[("PATH", path.to_str().unwrap())]), nix.root());
        let (port, key) = (sshd.listener.port, sshd.key());
        let address = format!(
            r#"ssh = "127.0.0.1"; port = {port}; identityFile = {key:?}; root = {root:?};"#
        );
        Self { host: Host { root, address }, sshd, nix }
    }
}

/// The text of a network. Each host is its name, itself and more attributes.
pub fn network(version: &str, hosts: &[(&str, &Host, &str)]) -> String {
    let host = |(name, host, more): &(&str, &Host, &str)| {
        format!("hosts.{name} = {{ {} {more} }};\n", host.address)
    };
    let hosts: String = hosts.iter().map(host).collect();
    let configuration = format!(r#"configuration = builtins.toFile "{version}" "{version}";"#);
    format!(r#"{{ name = "site"; defaults = {{ {configuration} {DEFAULTS} }}; {hosts} }}"#)
}

pub fn describe(user: &User, version: &str, hosts: &[(&str, &Host, &str)]) {
    user.home.write("network.nix", network(version, hosts));
}

/// Deploys `version` to one host, called `web`.
#[track_caller]
pub fn release(user: &User, version: &str, host: &Host, more: &str, status: i32) -> String {
    describe(user, version, &[("web", host, more)]);
    deploy(user, &["deploy"], status).join("\n")
}

pub fn in_background(command: &mut Command) -> Child {
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

pub fn start(user: &User, args: &[&str]) -> Child {
    in_background(&mut deployer(user, args))
}

/// Its exit status and all that it said.
pub fn finish(deployer: Child) -> (Option<i32>, String) {
    let output = deployer.wait_with_output().unwrap();
    (output.status.code(), text(&output.stdout) + &text(&output.stderr))
}

/// The hosts that `--json` lists.
#[track_caller]
pub fn json(user: &User, args: &[&str], status: i32) -> Json {
    let lines = deploy(user, &[args, &["--json"]].concat(), status);
    let mut all: Json = serde_json::from_str(&lines.concat()).unwrap();
    assert_eq!(all["version"], 1);
    all["hosts"].take()
}

/// Every file below `folder`.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let below = |entry: fs::DirEntry| match entry.file_type().unwrap() {
        kind if kind.is_dir() => files(&entry.path()),
        kind => Vec::from_iter(kind.is_file().then(|| entry.path())),
    };
    fs::read_dir(folder).unwrap().map(Result::unwrap).flat_map(below).collect()
}
