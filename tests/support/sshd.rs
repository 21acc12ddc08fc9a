//! A machine that is reached through a real `sshd` on loopback, and has Nix installed.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::daemon::Installation;
use super::listener::Listener;

/// Keeps `ssh` from the user's own keys and settings: the value for `NIX_SSHOPTS`.
pub const SSH_OPTIONS: &str = "-F /dev/null -oBatchMode=yes -oIdentitiesOnly=yes -oIdentityAgent=none \
    -oKexAlgorithms=curve25519-sha256 -oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null -oLogLevel=ERROR";

pub struct SshHost {
    pub listener: Listener,
    folder: PathBuf,
}

fn make_key(file: &Path) {
    let mut keygen = Command::new("ssh-keygen");
    assert!(
        keygen.args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(file).status().unwrap().success()
    );
}

impl SshHost {
    /// Whoever logs in has the tools of `nix`, and `extra` in their environment.
    pub fn start(nix: &Installation, extra: &[(&str, &str)]) -> Self {
        let folder = nix.folder.path().to_owned();
        make_key(&folder.join("host-key"));
        make_key(&folder.join("key"));
        let own = nix
            .environment()
            .into_iter()
            .map(|(name, value)| format!("\"{name}={}\"", value.display()));
        let extra = extra.iter().map(|(name, value)| format!("\"{name}={value}\""));
        let variables = extra.chain(own).collect::<Vec<_>>().join(" ");
        let here = folder.display();
        let config = folder.join("sshd.conf");
        let text = format!(
            "HostKey {here}/host-key\nAuthorizedKeysFile {here}/key.pub\nStrictModes no\nUsePAM no\n\
            PasswordAuthentication no\nPermitUserRC no\nSetEnv {variables}\n"
        );
        fs::write(&config, text).unwrap();
        let listener = Listener::start(move |stream| {
            let mut sshd = Command::new("/usr/sbin/sshd");
            sshd.args(["-i", "-e", "-f"]).arg(&config).stderr(Stdio::null());
            sshd.stdin(OwnedFd::from(stream.try_clone().unwrap())).stdout(OwnedFd::from(stream));
            sshd.status().unwrap();
        });
        Self { listener, folder }
    }

    /// The private key that logs in.
    pub fn key(&self) -> PathBuf {
        self.folder.join("key")
    }

    /// The host's public key, as the machines file spells it.
    pub fn public_key(&self) -> String {
        let encoded =
            Command::new("base64").arg("-w0").arg(self.folder.join("host-key.pub")).output();
        String::from_utf8(encoded.unwrap().stdout).unwrap()
    }

    pub fn address(&self) -> String {
        format!("ssh-ng://127.0.0.1:{}", self.listener.port)
    }

    pub fn uri(&self) -> String {
        format!("{}?ssh-key={}", self.address(), self.key().display())
    }
}
