//! `nix-exec SCRIPT`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{CommandFactory, Parser, ValueHint};
use nix_exec_builtins::{Exit, Setup, evaluate, load_file, parse_text, resolve_argument};
use nix_exec_builtins::{Permissions, Tape, run_flake, run_script, update_flake};

use nix_exec::generate;
use nix_exec::options::{self, NixOptions};

const AFTER_HELP: &str = "\
A script is a function of { args, lib } that returns an IO value:

    #!/usr/bin/env nix-exec
    { args, lib }: lib.do [
      { name = lib.io.readLine; }
      ({ name }: lib.io.run [ \"echo\" \"hello,\" name ])
    ]

Exit status: 0 or the script's own, 1 for an error, 100 for a failed build.";

/// Runs a program written in the Nix language
#[derive(Parser, Default)]
#[command(name = "nix-exec", version, after_help = AFTER_HELP, arg_required_else_help = true)]
#[command(override_usage = "\
nix-exec [OPTIONS] [--] SCRIPT [ARGS...]
       nix-exec [OPTIONS] -E EXPR [ARGS...]
       nix-exec [OPTIONS] --flake REFERENCE[#NAME] [ARGS...]
       nix-exec [OPTIONS] --flake FOLDER --update [INPUT...]
       nix-exec [OPTIONS] --repl [FILE]
       nix-exec --as nix-instantiate|nix-build|nix-shell|nix-store [THAT TOOL'S FLAGS]
       nix-exec --print-prefix")]
pub struct Flags {
    /// A file, a folder with default.nix, or <lookup/path>; all that follows is the script's
    #[arg(
        value_name = "SCRIPT",
        value_hint = ValueHint::AnyPath,
        required_unless_present_any = ["print_prefix", "generate", "repl"],
        trailing_var_arg = true
    )]
    command: Vec<OsString>,

    /// Take SCRIPT as the script's text
    #[arg(short = 'E', long = "expr")]
    is_text: bool,

    /// Take SCRIPT as a flake, and run its script, app or package NAME [default: default]
    #[arg(long, conflicts_with = "is_text")]
    flake: bool,

    /// Lock the named inputs of the flake anew, or all of them, and run nothing
    #[arg(long, requires = "flake")]
    update: bool,

    /// Let evaluation see variables, the system and any file, even in a flake
    #[arg(long)]
    impure: bool,

    /// Log each effect with its place in the script and the time it took
    #[arg(long)]
    trace_io: bool,

    /// Refuse all but the standard streams, the clock, the store and the script's own .nix files
    #[arg(long)]
    restrict: bool,

    /// Restrict, but grant read, write, run, net, env, build or dlopen; may be repeated
    #[arg(long, value_name = "KIND[=WHAT,…]")]
    allow: Vec<OsString>,

    /// Restrict, but ask on the terminal instead of refusing
    #[arg(long)]
    ask: bool,

    /// Restrict, but start programs and read repositories even if the kernel cannot confine that
    #[arg(long)]
    allow_unconfined: bool,

    /// Write each effect's request and response to a file, as a line of JSON
    #[arg(long, value_name = "FILE", conflicts_with = "update")]
    record: Option<PathBuf>,

    /// Run the script against a recording, performing nothing but printing
    #[arg(long, value_name = "FILE", conflicts_with_all = ["record", "update"])]
    replay: Option<PathBuf>,

    /// Evaluate and run what is typed, with SCRIPT loaded if it is given
    #[arg(long, conflicts_with_all = ["is_text", "flake"])]
    repl: bool,

    /// Print the folder that has include/nix-exec.h and share/nix/unsafe-lib.nix
    #[arg(long, exclusive = true)]
    print_prefix: bool,

    /// Print the man page, or a shell's completions
    #[arg(long, value_name = "WHAT", exclusive = true)]
    generate: Option<generate::Kind>,

    /// Reaches this parser only where it is misplaced.
    #[arg(long = "as", id = "TOOL", hide = true, value_parser = must_come_first)]
    _tool: Option<String>,

    #[command(flatten)]
    nix: NixOptions,
}

fn must_come_first(_: &str) -> Result<String, &'static str> {
    Err("'--as' must come first, with all options after the tool's name")
}

pub fn main(arguments: Vec<OsString>) -> Result<(), Exit> {
    let Flags {
        command,
        is_text,
        flake,
        update,
        impure,
        trace_io,
        restrict,
        allow,
        ask,
        allow_unconfined,
        record,
        replay,
        repl,
        print_prefix,
        generate,
        nix,
        ..
    } = options::parse_script_line(arguments, |command| Flags { command, ..Flags::default() });
    if let Some(kind) = generate {
        return generate::print(kind, Flags::command());
    }
    if print_prefix {
        let line = [nix_exec_builtins::prefix()?.as_os_str().as_encoded_bytes(), b"\n"].concat();
        return nix_exec::print(&line);
    }
    let mut config = nix.config()?;
    if impure {
        config.settings.set("pure-eval", "false");
    }
    let mut setup = nix.setup(config);
    (setup.trace_io, setup.is_impure) = (trace_io, impure);
    if restrict || ask || allow_unconfined || !allow.is_empty() {
        setup.permissions = Some(Permissions::new(&allow, ask, allow_unconfined)?);
    }
    setup.tape = record.map(Tape::Record).or(replay.map(Tape::Replay));
    let permissions = setup.permissions.clone();
    let outcome = if flake {
        setup.prepare_for_flake(impure);
        with_flake(setup, &command, update)
    } else if repl {
        match &command[..] {
            [] | [_] => crate::repl::main(setup, command.first().map(OsString::as_os_str)),
            _ => Err(Exit::failed("'--repl' takes one file at most, after all options", 1)),
        }
    } else {
        with_script(setup, command, is_text)
    };
    permissions.inspect(|permissions| permissions.finish());
    outcome
}

fn with_script(setup: Setup, mut command: Vec<OsString>, is_text: bool) -> Result<(), Exit> {
    evaluate(setup, |ev| {
        let script = match is_text {
            true => parse_text(
                ev,
                std::mem::replace(&mut command[0], "-E".into()).into_encoded_bytes(),
            )?,
            false => load_file(ev, resolve_argument(ev, &command[0])?)?,
        };
        run_script(ev, script, &command).map(drop)
    })
}

/// `--update` may also follow a reference directly. After `#NAME` it is an argument like any other.
fn with_flake(setup: Setup, command: &[OsString], update: bool) -> Result<(), Exit> {
    match command {
        [folder, inputs @ ..] if update => update_flake(setup, folder, inputs),
        [folder, flag, inputs @ ..]
            if flag == "--update" && !folder.as_encoded_bytes().contains(&b'#') =>
        {
            update_flake(setup, folder, inputs)
        }
        _ => run_flake(setup, command),
    }
}
