//! `nix-shell`.

mod request;
mod shebang;

use std::ffi::OsString;
use std::io::{IsTerminal, stderr, stdin};

use clap::Parser;
use nix_exec::options::{self, NixOptions};
use nix_exec_builtins::{Exit, evaluate};
use nix_exec_script::shell::{Shell, Visit};

use super::expressions::Expressions;
use super::realising::ShowBuilds;
use request::Request;
use shebang::Script;

/// Starts bash with the inputs and the variables of a derivation
#[derive(Parser)]
#[command(name = "nix-shell", version, args_override_self = true)]
#[command(mut_arg("inputs", |arg| arg.help(
    "A file, a folder, a <lookup/path> or a .drv [default: ./shell.nix, or else ./default.nix]"
)))]
pub struct Flags {
    #[command(flatten)]
    expressions: Expressions,

    /// Take each FILE as a package of <nixpkgs>
    #[arg(short, long)]
    packages: bool,

    /// Run this in a shell that is not interactive, and end
    #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
    #[arg(overrides_with_all = ["command", "interpreter"])]
    run: Option<OsString>,

    /// Run this in an interactive shell, and end unless it says 'return'
    #[arg(long, value_name = "CODE", allow_hyphen_values = true, overrides_with = "interpreter")]
    command: Option<OsString>,

    /// On a script's '#! nix-shell' line: what runs the script
    #[arg(short, value_name = "INTERPRETER")]
    interpreter: Option<OsString>,

    /// Leave out your PATH and most other variables
    #[arg(long)]
    pure: bool,

    /// With --pure, keep this variable
    #[arg(long, value_name = "NAME")]
    keep: Vec<OsString>,

    /// Do not build the inputs whose .drv path has a match of this
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    exclude: Vec<OsString>,

    /// Only say what would be built or fetched
    #[arg(long)]
    dry_run: bool,

    /// No link is ever made, so this changes nothing
    #[arg(long, alias = "no-link", hide = true)]
    no_out_link: bool,

    #[command(flatten)]
    show_builds: ShowBuilds,

    #[command(flatten)]
    nix: NixOptions,
}

pub fn main(mut arguments: Vec<OsString>) -> Result<(), Exit> {
    let script = Script::among(&mut arguments)?;
    let flags: Flags = options::parse(arguments);
    if flags.packages && flags.expressions.are_text {
        return Err(Exit::failed("'-p' and '-E' are mutually exclusive", 1));
    }
    let is_interactive = flags.run.is_none()
        && flags.interpreter.is_none()
        && stdin().is_terminal()
        && stderr().is_terminal();
    let only_execs = flags.interpreter.as_deref().is_some_and(shebang::is_plain);
    let command = match (flags.interpreter, &script) {
        (None, _) => flags.run.or(flags.command),
        (Some(interpreter), Some(script)) => Some(script.command(&interpreter)),
        (Some(_), None) => {
            return Err(Exit::failed(
                "'-i' is only for a script's '#! nix-shell' line; try '--run'",
                1,
            ));
        }
    };
    // Expressions ask for it, with `getEnv`.
    #[expect(unsafe_code)]
    // SAFETY: no other thread has been started yet.
    unsafe {
        std::env::set_var("IN_NIX_SHELL", if flags.pure { "pure" } else { "impure" });
    }

    let config = flags.show_builds.apply(flags.expressions.apply(flags.nix.config()?));
    let request = Request::new(
        flags.expressions,
        flags.packages,
        flags.exclude,
        script.as_ref(),
        &config.settings,
    )?;
    let setup = flags.nix.setup(config);
    if flags.dry_run {
        return evaluate(setup, |ev| request.plan(ev)?.report(ev));
    }
    let shell =
        Shell::new(setup, "the shell", format!("{request:?}").as_bytes(), |ev| request.plan(ev))?;
    Err(shell.enter(&Visit {
        command,
        only_execs,
        is_interactive,
        is_pure: flags.pure,
        kept: flags.keep,
        variables: Vec::new(),
    }))
}
