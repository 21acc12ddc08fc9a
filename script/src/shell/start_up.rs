//! The variables, the temporary folder and the start-up file of one run of bash.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use bstr::ByteVec;
use nix_exec_base::settings::variable;
use nix_exec_base::{Context, Result};
use tempfile::TempDir;

use super::{Shell, Visit, quote};

/// The variables that a pure shell keeps.
#[rustfmt::skip]
const KEPT: &[&str] = &[
    "DISPLAY", "HOME", "LOGNAME", "NIX_BUILD_SHELL", "NIX_SHELL_PRESERVE_PROMPT", "PAGER", "PATH",
    "SHLVL", "TERM", "TZ", "USER", "WAYLAND_DISPLAY", "WAYLAND_SOCKET", "XDG_RUNTIME_DIR",
    "ALL_PROXY", "FTP_PROXY", "HTTPS_PROXY", "HTTP_PROXY", "NO_PROXY",
    "all_proxy", "ftp_proxy", "https_proxy", "http_proxy", "no_proxy",
];
const FOLDER_VARIABLES: &[&str] = &["NIX_BUILD_TOP", "TEMP", "TEMPDIR", "TMP", "TMPDIR"];

/// The name of the start-up file.
pub(super) const FILE: &str = "rc";
pub(super) const SET_UP: &str = "[ -e \"$stdenv/setup\" ] && source \"$stdenv/setup\"\n";

pub(super) const TRAP: &str = "trap _nix_shell_clean_tmpdir EXIT\n";
/// stdenv takes the trap for itself, and runs these from it.
const EXIT_HOOKS: &str = "\
exitHooks+=(_nix_shell_clean_tmpdir)
failureHooks+=(_nix_shell_clean_tmpdir)
";

/// Dropping it removes the folder. Once bash has started, that is up to bash.
pub(super) struct StartUp<'a> {
    shell: &'a Shell,
    visit: &'a Visit,
    folder: TempDir,
    pub variables: BTreeMap<OsString, OsString>,
}

impl Shell {
    /// The variables of a run, but for those that name its temporary folder.
    pub(super) fn variables(&self, visit: &Visit) -> Result<BTreeMap<OsString, OsString>> {
        let is_kept = |name: &OsString| {
            !visit.is_pure || KEPT.iter().any(|kept| name == kept) || visit.kept.contains(name)
        };
        let mut all: BTreeMap<_, _> =
            std::env::vars_os().filter(|(name, _)| is_kept(name)).collect();
        all.retain(|name, _| FOLDER_VARIABLES.iter().all(|ours| name != ours));
        let mut set = |name: &str, value: &str| all.insert(name.into(), value.into());
        set("IN_NIX_SHELL", if visit.is_pure { "pure" } else { "impure" });
        set("NIX_STORE", self.store.dir().as_str());
        set("NIX_BUILD_CORES", &self.config.settings.build_cores()?.to_string());
        if visit.is_pure {
            // Or else NixOS's /etc/bashrc would bring the system's variables back.
            set("__ETC_PROFILE_SOURCED", "1");
        }
        for (name, value) in &visit.variables {
            match value {
                Some(value) => all.insert(name.into(), value.clone()),
                None => all.remove(OsStr::new(name)),
            };
        }
        all.extend(self.environment.variables.iter().cloned());
        Ok(all)
    }
}

/// Where temporary folders are made.
pub(super) fn parent_folder() -> PathBuf {
    variable("TMPDIR").unwrap_or_else(|| "/tmp".into())
}

impl<'a> StartUp<'a> {
    pub fn new(shell: &'a Shell, visit: &'a Visit) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix("nix-shell-").rand_bytes(10).permissions(Permissions::from_mode(0o700));
        let parent = parent_folder();
        let folder = parent.canonicalize().and_then(|parent| builder.tempdir_in(parent));
        let folder = folder.at("making a temporary folder in", &parent)?;
        let mut variables = shell.variables(visit)?;
        for name in FOLDER_VARIABLES {
            variables.entry(name.into()).or_insert_with(|| folder.path().into());
        }
        for file in &shell.environment.files {
            let path = folder.path().join(&file.name);
            fs::write(&path, file.contents.as_bytes()).at("writing", &path)?;
            variables.insert(file.variable.clone(), path.into());
        }
        Ok(Self { shell, visit, folder, variables })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Bash for the visit. A `replay` stands for stdenv's set-up.
    pub fn command(&self, replay: Option<&str>) -> Result<Command> {
        self.bash(&[
            &self.before_set_up(),
            replay.unwrap_or(SET_UP).as_bytes(),
            &self.after_set_up(),
        ])
    }

    /// Bash, with a start-up file that is made of `code`.
    pub fn bash(&self, code: &[&[u8]]) -> Result<Command> {
        let file = self.folder().join(FILE);
        fs::write(&file, code.concat()).at("writing", &file)?;
        let mut command = Command::new(&self.shell.environment.bash);
        command.args(self.visit.is_interactive.then_some("--rcfile")).arg(file);
        command.env_clear().envs(&self.variables);
        Ok(command)
    }

    pub fn before_set_up(&self) -> Vec<u8> {
        let mut code = Vec::from("_nix_shell_clean_tmpdir() { command rm -rf ");
        code.extend(quote(self.folder().as_os_str().as_bytes()));
        code.push_str("; }\n");
        code.push_str(TRAP);
        code.push_str(EXIT_HOOKS);
        if !self.visit.is_pure {
            code.push_str("if [[ -n $PS1 && -e ~/.bashrc ]]; then source ~/.bashrc; fi\n");
            code.push_str("_nix_shell_outer_path=$PATH\n");
        }
        code.push_str("unset PATH\ndontAddDisableDepTrack=1\n");
        code.push_str(&self.shell.environment.declarations);
        code
    }

    fn after_set_up(&self) -> Vec<u8> {
        let mut code = Vec::new();
        let mut line = |parts: &[&[u8]]| code.extend(parts.concat().into_iter().chain(*b"\n"));
        if !self.visit.is_pure {
            line(&[b"PATH=$PATH:$_nix_shell_outer_path; unset _nix_shell_outer_path"]);
        }
        let bash = Path::new(&self.shell.environment.bash);
        if let Some(folder) = bash.parent().filter(|folder| *folder != Path::new("")) {
            line(&[b"PATH=", &quote(folder.as_os_str().as_bytes()), b":$PATH"]);
        }
        line(&[b"SHELL=", &quote(bash.as_os_str().as_bytes()), b"; BASH=$SHELL; set +e"]);
        let colour: &[u8] = if rustix::process::getuid().is_root() { b"31" } else { b"32" };
        line(&[
            br"if [[ -n ${PS1-} && -z ${NIX_SHELL_PRESERVE_PROMPT-} ]]; then PS1='\n\[\033[1;",
            colour,
            br"m\][nix-shell:\w]\$\[\033[0m\] '; fi",
        ]);
        line(&[b"if declare -F runHook >/dev/null; then runHook shellHook; fi"]);
        line(&[b"unset NIX_ENFORCE_PURITY TZ; shopt -u nullglob; shopt -s execfail"]);
        if let Some(zone) = std::env::var_os("TZ") {
            line(&[b"export TZ=", &quote(zone.as_bytes())]);
        }
        if let Some(command) = &self.visit.command {
            line(&[command.as_bytes(), b"\nexit"]);
        }
        code
    }
}
