//! `nix-exec --repl`: reads inputs from a terminal, with an editor, or from a pipe.

use std::ffi::OsStr;
use std::io::IsTerminal;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use nix_exec_base::settings::xdg_home;
use nix_exec_builtins::{Exit, Repl, Setup, evaluate};
use nix_exec_evaluator::{Error, Result};
use nix_exec_io_monad::Stop;
use rustyline::completion::{Completer, FilenameCompleter};
use rustyline::error::ReadlineError;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor};

pub fn main(setup: Setup, file: Option<&OsStr>) -> Result<(), Exit> {
    evaluate(setup, |ev| {
        let (repl, is_loaded) = Repl::new(ev, file)?;
        match std::io::stdin().is_terminal() {
            true => converse(&repl),
            false if follow_pipe(&repl)? && is_loaded => Ok(()),
            false => Err(Stop::Exit(1).into()),
        }
    })
}

/// Tells whether every input has succeeded.
fn follow_pipe(repl: &Repl) -> Result<bool> {
    let (mut input, mut is_fine) = (Vec::new(), true);
    loop {
        // What follows an input may be meant for its effects, so it is not read ahead.
        let mut byte = [0];
        if rustix::io::read(rustix::stdio::stdin(), &mut byte).map_err(Error::wrapping)? == 0 {
            return Ok(repl.enter(&input)? && is_fine);
        }
        input.extend(byte);
        if byte == *b"\n" && !repl.is_unfinished(&input) {
            is_fine &= repl.enter(&std::mem::take(&mut input))?;
        }
    }
}

fn converse(repl: &Repl) -> Result<()> {
    let config = Config::builder().completion_type(CompletionType::List).history_ignore_space(true);
    let config = config.max_history_size(1000).map_err(Error::wrapping)?.build();
    let mut editor = Editor::<_, rustyline::history::FileHistory>::with_config(config)
        .map_err(Error::wrapping)?;
    editor.set_helper(Some(Assistant(repl)));
    // A session is of use without its history.
    let history = history_file();
    history.iter().for_each(|file| _ = editor.load_history(file));
    eprintln!("nix-exec {}; ':help' lists the commands", env!("CARGO_PKG_VERSION"));
    loop {
        match editor.readline("nix-exec> ") {
            Ok(input) => {
                _ = editor.add_history_entry(&input);
                history.iter().for_each(|file| _ = editor.append_history(file));
                repl.enter(input.as_bytes())?;
            }
            Err(ReadlineError::Interrupted) => {}
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Io(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                eprintln!("error: that was not UTF-8");
            }
            Err(error) => return Err(Error::other(format!("cannot read the terminal: {error}"))),
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let folder = xdg_home("XDG_STATE_HOME", ".local/state").ok()?.join("nix-exec");
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
    Some(folder.join("repl-history"))
}

struct Assistant<'a>(&'a Repl<'a>);

impl Completer for Assistant<'_> {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let before = &line[..cursor];
        let is_load = before.starts_with(":l") && before.contains(' ');
        if is_load || before.rsplit(' ').next().is_some_and(|word| word.contains('/')) {
            let (start, files) = FilenameCompleter::new().complete_path(line, cursor)?;
            return Ok((start, files.into_iter().map(|it| it.replacement).collect()));
        }
        Ok(self.0.complete(before))
    }
}

impl Validator for Assistant<'_> {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        Ok(match self.0.is_unfinished(context.input().as_bytes()) {
            true => ValidationResult::Incomplete,
            false => ValidationResult::Valid(None),
        })
    }
}

impl rustyline::hint::Hinter for Assistant<'_> {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Assistant<'_> {}

impl rustyline::Helper for Assistant<'_> {}
