//! `nix-script` and `nix-script-bash`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use clap::{Args, CommandFactory, Parser, ValueHint};
use nix_exec::options::{self, NixOptions};
use nix_exec::{generate, print};
use nix_exec_base::{Context, Error};
use nix_exec_builtins::Exit;
use nix_exec_script::{Cache, Directives, Expression, Goal, Script, ShellOptions};

const AFTER_HELP: &str = "\
A script says how it is built in lines that begin with #!:

    #!/usr/bin/env nix-script
    #!build tail -n +3 $SRC > main.c; cc -o $OUT main.c
    int main(void) { return 0; }

Exit status: the script's own, or else 1 for an error and 100 for a failed build.";

/// Builds a script in any language on its first run, and runs it
#[derive(Parser, Default)]
#[command(name = "nix-script", version, after_help = AFTER_HELP, arg_required_else_help = true)]
#[command(args_override_self = true, override_usage = "nix-script [OPTIONS] SCRIPT [ARGS...]")]
struct Flags {
    /// The script's file; all that follows is the script's
    #[arg(value_name = "SCRIPT", value_hint = ValueHint::FilePath, trailing_var_arg = true)]
    #[arg(required_unless_present_any = ["packages", "generate"])]
    command: Vec<OsString>,

    /// What directives begin with [default: #!]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    indicator: Option<String>,

    /// Where to keep the links to built scripts [env: NIX_SCRIPT_CACHE]
    #[arg(long, value_name = "FOLDER")]
    cache_directory: Option<PathBuf>,

    /// Print the script's directives as JSON
    #[arg(long, group = "mode")]
    parse: bool,

    /// Print a default.nix that builds the script
    #[arg(long, group = "mode")]
    export: bool,

    /// Open bash with the script's packages
    #[arg(long, group = "mode")]
    shell: bool,

    /// With --shell, run this and end
    #[arg(long, value_name = "COMMAND", requires = "shell")]
    run: Option<OsString>,

    /// With --shell, leave out your PATH and most other variables
    #[arg(long, requires = "shell")]
    pure: bool,

    /// With --shell, add these packages
    #[arg(short, long, value_name = "PACKAGE", num_args = 1.., requires = "shell")]
    packages: Vec<OsString>,

    /// Print the man page, or a shell's completions
    #[arg(long, value_name = "WHAT", exclusive = true)]
    generate: Option<generate::Kind>,

    /// Run the latest build, as `start_again` asks
    #[arg(long, hide = true)]
    just_built: bool,

    #[command(flatten)]
    directives: DirectiveFlags,

    #[command(flatten)]
    nix: NixOptions,
}

#[derive(Args, Default)]
#[command(next_help_heading = "In place of directives", about = None, long_about = None)]
struct DirectiveFlags {
    /// Shell code that reads $SRC and writes $OUT
    #[arg(long, alias = "build", value_name = "COMMAND")]
    build_command: Option<OsString>,

    /// Add a package for the build
    #[arg(long, alias = "build-inputs", value_name = "PACKAGE")]
    build_input: Vec<OsString>,

    /// Add a package whose programs the script runs
    #[arg(long, alias = "runtime-inputs", value_name = "PACKAGE")]
    runtime_input: Vec<OsString>,

    /// Run the built file with this command
    #[arg(long, value_name = "COMMAND")]
    interpreter: Option<OsString>,

    /// Build with all the files in this folder, or with its default.nix
    #[arg(long, value_name = "FOLDER")]
    build_root: Option<PathBuf>,

    /// Add a file of the build root to $RUNTIME_FILES_ROOT
    #[arg(long, value_name = "FILE")]
    runtime_files: Vec<PathBuf>,

    /// The set to import Nixpkgs with [env: NIX_SCRIPT_NIXPKGS_CONFIG]
    #[arg(long, value_name = "SET")]
    nixpkgs_config: Option<OsString>,
}

impl DirectiveFlags {
    fn parse(self, packages: Vec<OsString>) -> Result<Directives, Error> {
        let inputs = |texts: Vec<OsString>| -> Result<Vec<_>, Error> {
            let parse = |text: &OsString| {
                Expression::parse(text.as_encoded_bytes())
                    .context(|| format!("in the package '{}'", text.display()))
            };
            texts.iter().map(parse).collect()
        };
        let config = self.nixpkgs_config.or_else(|| variable("NIX_SCRIPT_NIXPKGS_CONFIG"));
        let config = config.map(|text| Expression::parse_set(text.as_encoded_bytes())).transpose();
        let mut flags = Directives::default();
        flags.build_command = self.build_command.map(|text| text.into_encoded_bytes().into());
        flags.build_root = self.build_root;
        flags.build_inputs = inputs([self.build_input, packages].concat())?;
        flags.interpreter = self.interpreter.map(|text| text.into_encoded_bytes().into());
        flags.runtime_inputs = inputs(self.runtime_input)?;
        flags.runtime_files = self.runtime_files;
        flags.nixpkgs_config =
            config.context(|| "in --nixpkgs-config or NIX_SCRIPT_NIXPKGS_CONFIG")?;
        Ok(flags)
    }
}

fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// For bash scripts, which need no building.
pub fn bash(mut arguments: Vec<OsString>) -> Result<(), Exit> {
    let own = ["nix-script", "--build-command", "cp $SRC $OUT", "--interpreter", "bash"];
    arguments.splice(..1, own.map(OsString::from));
    main(arguments)
}

pub fn main(arguments: Vec<OsString>) -> Result<(), Exit> {
    let given = arguments[1..].to_vec();
    let mut flags =
        options::parse_script_line(arguments, |command| Flags { command, ..Flags::default() });
    if let Some(kind) = flags.generate {
        return generate::print(kind, Flags::command());
    }
    // `-p a b SCRIPT` takes the script for a package.
    let (path, arguments) = match flags.command.split_first() {
        Some((path, arguments)) => (PathBuf::from(path), arguments),
        None => (flags.packages.pop().unwrap_or_default().into(), &[][..]),
    };
    let config = flags.nix.config()?;
    let written = Directives::read(&path, flags.indicator.as_deref().unwrap_or("#!"), &config.log)?;
    if flags.parse {
        return print((written.to_json() + "\n").as_bytes());
    }
    let script = Script::new(&path, written, flags.directives.parse(flags.packages)?)?;
    if flags.export {
        return print(&script.export()?);
    }
    if flags.shell && !arguments.is_empty() {
        config.log.warn("--shell ignores all that follows the script; pass --run before it");
    }
    let cache =
        Cache::new(flags.cache_directory.or_else(|| Some(variable("NIX_SCRIPT_CACHE")?.into())))?;
    let goal = if flags.shell { Goal::Shell } else { Goal::Run };
    let program =
        cache.taking_latest(flags.just_built).program(&script, goal, flags.nix.setup(config))?;
    let error = match goal {
        _ if !program.can_replace_process() => start_again(given),
        Goal::Run => program.run(arguments),
        Goal::Shell => program.enter_shell(&ShellOptions { run: flags.run, pure: flags.pure }),
    };
    Err(error.into())
}

/// Sheds the threads of a build. The new process finds the program in the cache.
fn start_again(arguments: Vec<OsString>) -> Error {
    let error = Command::new("/proc/self/exe")
        .arg0("nix-script")
        .arg("--just-built")
        .args(arguments)
        .exec();
    Error::from(error).context("starting nix-script again after the build")
}
