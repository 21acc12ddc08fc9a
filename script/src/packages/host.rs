//! This machine's programs as packages, for where there is no Nixpkgs.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use bstr::ByteSlice;
use nix_exec_base::Settings;
use nix_exec_builtins::{Session, Surroundings};
use nix_exec_evaluator::{Evaluator, Origin, Result, Value};
use serde::{Deserialize, Serialize};

use crate::{Directives, Expression, recipe};

/// Where `<nix-exec/host>` looks by itself.
const SYSTEM: &[&str] =
    &["/usr/local/bin", "/usr/bin", "/bin", "/usr/local/sbin", "/usr/sbin", "/sbin"];

/// The inputs that are installed outside the system's folders, by name.
#[derive(Serialize, Deserialize)]
pub(crate) struct Host(BTreeMap<String, Installed>);

#[derive(Serialize, Deserialize)]
struct Installed {
    program: String,
    /// What a builder must see for the program to work.
    folder: String,
}

impl Host {
    /// Looks for the inputs on `PATH`.
    pub fn find(ev: &Evaluator, directives: &Directives) -> Self {
        let machine = Session::of(ev).surroundings();
        let names = directives.inputs().filter_map(Expression::name);
        Self(
            names
                .filter_map(|name| Some((name.to_owned(), Installed::find(machine, name)?)))
                .collect(),
        )
    }

    /// Lets builders see the inputs, unless the user has listed what they may see. The script is
    /// about to run with all of the user's rights, so it gains nothing.
    pub fn show_to_builders(&self, settings: &mut Settings) {
        if !settings.is_set("allowed-system-deps") {
            self.0.values().for_each(|it| settings.set("extra-allowed-system-deps", &it.folder));
        }
    }

    /// Calls a function of `{ pkgs, … }`.
    pub fn call(&self, ev: &Evaluator, directives: &Directives, function: Value) -> Result<Value> {
        let commands = directives.build_command.iter().chain(&directives.interpreter);
        let mut names: BTreeSet<_> = directives.inputs().flat_map(Expression::mentions).collect();
        names.extend(commands.flat_map(|command| recipe::interpolated(command)));
        let names = ev.list_of(names.into_iter().map(|name| ev.string(name)));

        let quote = |text: &str| recipe::string(text.as_bytes()).to_str_lossy().into_owned();
        let entries = self.0.iter().map(|(name, Installed { program, folder })| {
            let [name, program, folder] = [name, program, folder].map(|text| quote(text));
            format!("{name} = {{ program = {program}; folder = {folder}; }};")
        });
        let load = |text: &str| ev.parse(text, Origin::text("host packages", "/"));
        let elsewhere = load(&format!("{{ {} }}", entries.collect::<String>()))?;
        let found = ev.attrs([("names", names), ("elsewhere", elsewhere)]);
        ev.call(load(include_str!("host.nix"))?, &[found, function])
    }
}

impl Installed {
    fn find(machine: Surroundings, name: &str) -> Option<Self> {
        let path = machine.variable("PATH")?;
        let folders = std::env::split_paths(&path).filter(|folder| folder.is_absolute());
        let first = folders.map(|folder| folder.join(name)).find(|file| machine.is_file(file))?;
        let in_system =
            || SYSTEM.iter().any(|folder| machine.is_file(&Path::new(folder).join(name)));
        let program = behind_rustup(machine, &first).or((!in_system()).then_some(first))?;
        let program = machine.real_path(&program)?;

        // Its libraries lie beside its `bin`, but a `~/bin` is no reason to show the whole home.
        let bin = program.parent()?;
        let home = machine.home().and_then(|home| machine.real_path(&home));
        let is_narrow =
            |prefix: &&Path| !home.as_deref().unwrap_or(Path::new("/")).starts_with(prefix);
        let folder = bin.parent().filter(|_| bin.ends_with("bin")).filter(is_narrow).unwrap_or(bin);
        // Settings and derivations list folders as words.
        let folder = folder.to_str().filter(|folder| !folder.contains(char::is_whitespace))?;
        Some(Self { program: program.to_str()?.into(), folder: folder.into() })
    }
}

/// The real program, if `program` is one of rustup's proxies, which cannot work in a sandbox.
#[expect(clippy::disallowed_methods, reason = "what rustup's answer rests on is looked at first")]
fn behind_rustup(machine: Surroundings, program: &Path) -> Option<PathBuf> {
    let identity = |file: &Path| file.metadata().ok().map(|status| (status.dev(), status.ino()));
    let rustup = program.with_file_name("rustup");
    if !machine.is_file(&rustup) || identity(&rustup)? != identity(program)? {
        return None;
    }
    machine.variable("RUSTUP_TOOLCHAIN");
    let own = machine.variable("RUSTUP_HOME").map(PathBuf::from);
    if let Some(own) = own.or_else(|| Some(machine.home()?.join(".rustup"))) {
        machine.read(&own.join("settings.toml"));
    }
    let mut which = Command::new(rustup);
    which.arg("which").arg(program.file_name()?).env("RUSTUP_AUTO_INSTALL", "0").current_dir("/");
    let output = which.output().ok().filter(|output| output.status.success())?;
    Some(output.stdout.trim_ascii_end().to_path().ok()?.into())
}
