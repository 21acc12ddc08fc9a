//! What stdenv's set-up does to bash, as code that does the same sooner.
//!
//! Set-up may read any variable, so a snapshot is remembered under all of them and the working
//! folder. It holds only what set-up changed. It is tried before it is trusted: a second bash runs
//! it, and must end in the same state as the first.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;

use bstr::ByteSlice;
use nix_exec_base::{Context, Error, Result};
use nix_exec_builtins::{Exit, IntoEval, Setup, remembered};
use nix_exec_store::StorePathSet;
use nix_exec_store::sandbox::StoreView;
use serde::{Deserialize, Serialize};

use super::start_up::{self, SET_UP, StartUp, TRAP};
use super::{Shell, Visit, quote};
use crate::entry::digest;

/// Prints the fields of a [`State`], each ended by a NUL.
const PRINT_STATE: &str = r#"
declare -f; printf '\0'
declare -p; shopt -p; set +o; umask -p; trap -p; alias -p; printf '\0'
pwd -P; ulimit -a; echo "${!:-}" /proc/self/fd/*; printf '\0'
"#;

/// Variables that the caller's shell changes from one command to the next. Set-up is not shown them.
const VOLATILE: &[&str] = &["OLDPWD", "SHLVL", "_"];
/// Variables that bash changes by itself, besides those that begin with `BASH_`.
#[rustfmt::skip]
const AUTOMATIC: &[&str] = &[
    "BASHOPTS", "BASHPID", "EPOCHREALTIME", "EPOCHSECONDS", "FUNCNAME", "HISTCMD", "LINENO",
    "PIPESTATUS", "RANDOM", "SECONDS", "SHELLOPTS", "SRANDOM", "_",
];
/// Where stdenv lists the variables, for whoever looks into a failed build.
const VARIABLES_FILE: &str = "env-vars";

#[derive(Serialize, Deserialize)]
pub(super) struct Snapshot {
    functions: String,
    /// The rest of the code.
    commands: String,
    /// A hook, a trap or a child process may call the functions.
    needs_functions: bool,
    /// The name of the temporary folder that it was taken with, which is random.
    folder: String,
}

#[derive(PartialEq)]
struct State {
    functions: String,
    /// Commands that set the variables, options, traps and aliases.
    commands: Vec<String>,
    /// What no snapshot restores.
    rest: String,
}

/// A run of some code in place of the set-up.
#[derive(PartialEq)]
struct Trial {
    before: State,
    stdout: String,
    stderr: String,
    after: State,
}

impl Snapshot {
    /// `None` if the set-up itself has to run.
    pub fn of(shell: &Shell, visit: &Visit) -> Result<Option<Self>, Exit> {
        let mut variables = shell.variables(visit)?;
        variables.retain(|name, _| VOLATILE.iter().all(|it| name != it));
        // Either would have bash read a file of the user's first.
        let reads_a_file = visit.is_interactive || variables.keys().any(|name| name == "BASH_ENV");
        let is_fixed = shell.environment.has_fixed_set_up && !reads_a_file;
        let (true, Ok(folder)) = (is_fixed, std::env::current_dir()) else {
            return Ok(None);
        };
        let parent = start_up::parent_folder().canonicalize().ok();
        let all = (&shell.environment, visit.is_pure, variables, folder, parent);
        let key = digest(&[b"set-up", format!("{all:?}").as_bytes()]);
        let mut setup = Setup::new(shell.config.clone());
        setup.owns_process = shell.owns_process;
        let take = |_: &_| Ok((Self::take(shell, visit).into_eval()?, StorePathSet::new()));
        Ok(remembered(setup, "stdenv's set-up", key.as_bytes(), take)?.0)
    }

    /// The code, for a run with another temporary folder.
    pub fn code_for(&self, start_up: &StartUp, visit: &Visit) -> String {
        // Reading stdenv's functions would be most of what bash does before a script starts.
        let code = match visit.only_execs && !self.needs_functions {
            true => [&self.commands, TRAP].concat(),
            false => [&*self.functions, &self.commands].concat(),
        };
        code.replace(&self.folder, &folder_name(start_up))
    }

    fn take(shell: &Shell, visit: &Visit) -> Result<Option<Self>> {
        let mut start_up = StartUp::new(shell, visit)?;
        start_up.variables.retain(|name, _| VOLATILE.iter().all(|it| name != it));
        let Some(first) = Trial::run(shell, &start_up, SET_UP)? else { return Ok(None) };
        let given = shell.environment.files.iter().map(|file| &*file.name);
        let expected: Vec<_> = given.chain([start_up::FILE, VARIABLES_FILE]).collect();
        let made_no_file = fs::read_dir(start_up.folder()).is_ok_and(|entries| {
            entries.flatten().all(|entry| expected.iter().any(|name| entry.file_name() == *name))
        });
        let snapshot = Self {
            // They may have been written under this option.
            functions: format!("shopt -s extglob\n{}", first.after.functions),
            commands: first.commands(),
            needs_functions: first.after.may_call_functions(),
            folder: folder_name(&start_up),
        };
        let code = [&*snapshot.functions, &snapshot.commands].concat();
        let is_faithful = made_no_file && Trial::run(shell, &start_up, &code)? == Some(first);
        Ok(is_faithful.then_some(snapshot))
    }
}

fn folder_name(start_up: &StartUp) -> String {
    start_up.folder().file_name().unwrap_or_default().to_string_lossy().into()
}

impl Trial {
    /// `None` if `code` fails, or prints what is not text.
    fn run(shell: &Shell, start_up: &StartUp, code: &str) -> Result<Option<Self>> {
        let doing = || format!("executing shell '{}'", shell.environment.bash.display());
        let code = format!("{PRINT_STATE}{code}\nprintf '\\0'{PRINT_STATE}trap - EXIT\n");
        let mut bash = start_up.bash(&[&start_up.before_set_up(), code.as_bytes()])?;
        if let Some(view) = StoreView::of(&*shell.store) {
            view.apply(&mut bash, None)?;
        }
        // A pipe would stay open for as long as anything that set-up left running.
        let file = || tempfile::tempfile_in(start_up.folder()).context(doing);
        let (stdout, stderr) = (file()?, file()?);
        bash.arg0("bash")
            .stdin(Stdio::null())
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?);
        let status = bash.status().context(doing)?;
        if let Some(signal) = status.signal() {
            return Err(Error::new(format!("stdenv's set-up was ended by signal {signal}")));
        }
        Ok(status.success().then(|| Self::parse(&text_of(stdout)?, text_of(stderr)?)).flatten())
    }

    fn parse(printed: &str, stderr: String) -> Option<Self> {
        let fields: Vec<_> = printed.split('\0').collect();
        let (&before, &[stdout, functions, commands, rest, ""]) = fields.split_first_chunk()?
        else {
            return None;
        };
        let (before, after) = (State::new(before), State::new([functions, commands, rest]));
        Some(Self { before, stdout: stdout.into(), stderr, after })
    }

    /// Code that goes from the state before to the state after, but for the functions.
    fn commands(&self) -> String {
        let [before, after] =
            [&self.before, &self.after].map(|it| BTreeSet::from_iter(&it.commands));
        let [stdout, stderr] = [&self.stdout, &self.stderr].map(|text| quote(text.as_bytes()));
        let mut code = format!(
            "printf %s {}; printf %s {} >&2\n",
            stdout.to_str_lossy(),
            stderr.to_str_lossy()
        );
        for name in before.difference(&after).filter_map(|command| declared(command)) {
            code += &format!("unset -v {name}\n");
        }
        let is_needed = |it: &&String| !before.contains(it) || *it == "shopt -u extglob\n";
        code.extend(self.after.commands.iter().filter(is_needed).map(String::as_str));
        code
    }
}

fn text_of(mut file: File) -> Option<String> {
    let mut text = String::new();
    file.rewind().and_then(|()| file.read_to_string(&mut text)).ok().map(|_| text)
}

impl State {
    fn new([functions, commands, rest]: [&str; 3]) -> Self {
        let is_automatic = |name: &str| name.starts_with("BASH_") || AUTOMATIC.contains(&name);
        let commands =
            split_commands(commands).filter(|it| !declared(it).is_some_and(is_automatic));
        Self {
            functions: functions.into(),
            commands: commands.map(Into::into).collect(),
            rest: rest.into(),
        }
    }

    /// Whether any is exported, or may run in `shellHook` or in a trap other than the one on exit.
    fn may_call_functions(&self) -> bool {
        let is_hook = |command: &String| match declared(command) {
            Some(name) => name.starts_with("shellHook") && !command.ends_with(" shellHook=\"\"\n"),
            None => {
                command.starts_with("trap -- ")
                    && !command.starts_with("trap -- '' ")
                    && !command.ends_with(" EXIT\n")
            }
        };
        let is_special =
            |line: &str| line.starts_with("declare -fx ") || line.starts_with("shellHook ");
        self.commands.iter().any(is_hook) || self.functions.lines().any(is_special)
    }
}

/// The variable in a command of `declare -p`.
fn declared(command: &str) -> Option<&str> {
    command.strip_prefix("declare ")?.split([' ', '=', '\n']).nth(1)
}

/// Splits what bash printed after each line end that is not within quotes.
fn split_commands(text: &str) -> impl Iterator<Item = &str> {
    // `$` stands for `$'…'`.
    let (mut open, mut last) = (None, ' ');
    text.split_inclusive(move |next| {
        let previous = std::mem::replace(&mut last, next);
        match (open, previous, next) {
            (None | Some('"' | '$'), '\\', _) => last = ' ',
            (None, _, '\n') => return true,
            (None, '$', '\'') => open = Some('$'),
            (None, _, '"' | '\'') => open = Some(next),
            (Some('"'), _, '"') | (Some('\'' | '$'), _, '\'') => open = None,
            _ => {}
        }
        false
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_end_only_outside_quotes() {
        let commands = [
            "declare -- a=\"1\n'\\\"\\\\\"\n",
            "declare -a b=([0]=$'\\'\"\n')\n",
            "trap -- 'x\\'\\''\n\"' EXIT\n",
            "declare -A c\n",
        ];
        assert_eq!(Vec::from_iter(split_commands(&commands.concat())), commands);
        assert_eq!(commands.map(declared), [Some("a"), Some("b"), None, Some("c")]);
    }
}
