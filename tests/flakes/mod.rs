//! Flakes and confined evaluation.

mod confinement;
mod fetching;
mod graphs;
mod running;
mod scenarios;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::fetch::origin::Repo;
use crate::support::Home;
use crate::support::answers::{
    Agreed, Outcome, Theirs, agree_masked, ask, outcome, without_hashes,
};

/// The feature comes first: without it, Nix ignores the line that names its global registry.
const SETTINGS: &str = "experimental-features = nix-command flakes\nflake-registry =\n\
                        substituters =\nbuild-users-group =\ntarball-ttl = 0\n";

/// All that can be seen of a flake and, to some depth, of its inputs.
const SHOW: &str = r#"let
  plain = set: removeAttrs set [ "inputs" "outPath" "outputs" "sourceInfo" ] // { path = set.outPath; };
  show = depth: flake: plain flake // {
    names = builtins.attrNames flake;
    source = if flake ? sourceInfo then plain flake.sourceInfo else null;
    inputs = if depth == 0 then null else builtins.mapAttrs (_: show (depth - 1)) (flake.inputs or { });
  };
in show 3"#;

impl Home {
    /// Writes `NAME/flake.nix`, in which `$HOME` is this folder. `outputs` sees `inputs`.
    fn flake(&self, name: &str, inputs: &str, outputs: &str) -> PathBuf {
        let text = format!("{{ inputs = {{ {inputs} }}; outputs = inputs: {{ {outputs} }}; }}");
        self.write(format!("{name}/flake.nix"), self.expand(&text)).parent().unwrap().into()
    }

    /// The same, committed to a repository.
    fn flake_repo(&self, name: &str, inputs: &str, outputs: &str) -> Repo {
        let repo = Repo::init(self.flake(name, inputs, outputs));
        repo.commit();
        repo
    }

    fn expand(&self, text: &str) -> String {
        text.replace("$HOME", self.path().to_str().unwrap())
    }

    /// Writes a registry in which each name stands for a set with these JSON members.
    fn registry(&self, file: &str, entries: &[(&str, &str)]) -> PathBuf {
        let entry = |(id, to): &(&str, &str)| {
            format!(r#"{{ "from": {{ "type": "indirect", "id": "{id}" }}, "to": {{ {to} }} }}"#)
        };
        let entries = Vec::from_iter(entries.iter().map(entry)).join(",");
        self.write(file, self.expand(&format!(r#"{{ "version": 2, "flakes": [ {entries} ] }}"#)))
    }

    /// `nix-exec --flake`.
    fn run_flake(&self, arguments: &[&str]) -> Command {
        let mut command = self.nix_exec();
        command.arg("--flake").args(arguments.iter().map(|word| self.expand(word)));
        command
    }
}

/// Both programs, each with a store of its own.
struct Pair {
    home: Home,
    /// More lines of `nix.conf`.
    settings: String,
}

impl Pair {
    fn new() -> Self {
        Self { home: Home::new(), settings: String::new() }
    }

    fn run(&self, mut command: Command, store: &str, arguments: &[&str]) -> Outcome {
        command.env("NIX_CONFIG", format!("{SETTINGS}{}", self.settings));
        command.arg("--store").arg(self.home.path().join(store));
        outcome(command.args(arguments.iter().map(|it| self.home.expand(it))).output().unwrap())
    }

    fn theirs(&self, tool: &str, arguments: &[&str]) -> Outcome {
        // The reference's cache mixes up a commit and its working tree, so it starts empty each time.
        let cache = tempfile::tempdir().unwrap();
        let mut command = self.home.reference(tool);
        command.env("XDG_CACHE_HOME", cache.path());
        self.run(command, "theirs", arguments)
    }

    /// The value of an expression as JSON, or `Err` with both messages.
    #[track_caller]
    fn evaluate(&self, flags: &[&str], expression: &str) -> Agreed {
        let arguments = [flags, &["--eval", "--strict", "--json", "-E", expression]].concat();
        let ours = self.run(self.home.tool("nix-instantiate"), "ours", &arguments);
        let question = expression.replace(SHOW, "show");
        agreed(&question, ours, ask(|| self.theirs("nix-instantiate", &arguments)))
    }

    /// All that `getFlake` shows of a flake.
    #[track_caller]
    fn value(&self, reference: &str) -> Result<serde_json::Value, Vec<String>> {
        let json = self.evaluate(
            &["--read-write-mode"],
            &format!(r#"({SHOW}) (builtins.getFlake "{reference}")"#),
        );
        json.map(|json| serde_json::from_str(&json).unwrap())
    }

    /// Has each complete the lock file in `folder`, or `update` these inputs, from the same start.
    /// Ours is left in place.
    #[track_caller]
    fn lock(&self, reference: &str, folder: &str, update: Option<&[&str]>) -> Agreed {
        let folder = self.home.path().join(folder);
        let index = folder.ancestors().map(|it| it.join(".git/index")).find(|it| it.exists());
        let files = Vec::from_iter([folder.join("flake.lock")].into_iter().chain(index));
        let before = Vec::from_iter(files.iter().map(|file| fs::read(file).ok()));
        let lock = |_| fs::read_to_string(&files[0]).unwrap_or_default();

        let theirs = match update {
            Some(inputs) => [&["flake", "update", "--flake", reference], inputs].concat(),
            None => vec!["flake", "lock", reference],
        };
        let theirs = ask(|| self.theirs("nix", &theirs).map(lock));
        files.iter().zip(before).for_each(|(file, contents)| restore(file, contents));

        let ours = |arguments: &[&str]| self.run(self.home.nix_exec(), "ours", arguments);
        let ours = match update {
            Some(inputs) => ours(&[&["--flake", reference, "--update"], inputs].concat()),
            None => ours(&["--flake", reference]).or_else(|said| {
                let is_locked = said.contains("nothing to run") && !said.contains("not writing");
                if is_locked { Ok(said) } else { Err(said) }
            }),
        };
        agreed(reference, ours.map(lock), theirs)
    }

    /// The flake in `folder` has equal values before and after it gets equal lock files, and
    /// locking again changes nothing. Gives the last value and the lock.
    #[track_caller]
    fn check(&self, reference: &str, folder: &str) -> [serde_json::Value; 2] {
        self.value(reference).unwrap();
        let lock = self.lock(reference, folder, None).unwrap();
        assert_eq!(self.lock(reference, folder, None).unwrap(), lock);
        [self.value(reference).unwrap(), serde_json::from_str(&lock).unwrap_or_default()]
    }
}

fn restore(file: &Path, contents: Option<Vec<u8>>) {
    match contents {
        Some(contents) => fs::write(file, contents).unwrap(),
        None => _ = fs::remove_file(file),
    }
}

#[track_caller]
fn agreed(question: &str, ours: Outcome, theirs: Theirs) -> Agreed {
    agree_masked(question, ours, theirs, without_hashes)
}

#[track_caller]
fn both_say<T: std::fmt::Debug>(outcome: Result<T, Vec<String>>, phrase: &str) {
    outcome.unwrap_err().iter().for_each(|said| crate::support::assert_contains(said, phrase));
}
