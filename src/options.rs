//! The flags that scripts and Nix's tools have in common.

use std::ffi::OsString;
use std::sync::Arc;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, Id, Parser};
use nix_exec_base::settings::{Flag, near_name};
use nix_exec_base::{Config, Level, Log, Settings};
use nix_exec_builtins::{Exit, Setup};

/// Parses a command line. `--help` and `--version` end the program with status 0, a mistake with 1.
pub fn parse<T: Parser>(arguments: Vec<OsString>) -> T {
    // Settings have hundreds of flags, so the parser learns only of those that are written.
    let written = arguments.iter().filter_map(|word| {
        let long = word.as_encoded_bytes().strip_prefix(b"--")?.split(|&it| it == b'=').next()?;
        Flag::named(str::from_utf8(long).ok()?)
    });
    let parsed = parse_with(&arguments, written).or_else(|error| match error.kind() {
        // Again with all of them, for a suggestion.
        ErrorKind::UnknownArgument => parse_with(&arguments, Flag::all()),
        _ => Err(error),
    });
    parsed.unwrap_or_else(|error| {
        _ = error.print();
        std::process::exit(error.use_stderr().into())
    })
}

/// A program's own flag outranks a setting's of the same name.
fn parse_with<T: Parser>(
    arguments: &[OsString],
    settings: impl Iterator<Item = Flag>,
) -> Result<T, clap::Error> {
    let mut command = T::command();
    for flag in settings {
        if command.get_arguments().all(|arg| arg.get_long() != Some(&flag.long)) {
            command = command.arg(setting_arg(&flag).hide(true));
        }
    }
    if arguments.iter().any(|word| word == "--help-settings") {
        let matches = command.clone().ignore_errors(true).try_get_matches_from(arguments)?;
        if matches.get_one(HELP_SETTINGS) == Some(&true) {
            _ = crate::print(Flag::manual().as_bytes());
            std::process::exit(0);
        }
    }
    let mut matches = command.try_get_matches_from_mut(arguments)?;
    T::from_arg_matches_mut(&mut matches).map_err(|error| error.format(&mut command))
}

/// As [`parse`], for `[OPTIONS] SCRIPT [ARGS...]`. After a `#!` line there are no options, and setting
/// up the parser would be much of the run; then `plain` gets the script and its arguments.
pub fn parse_script_line<T: Parser>(
    mut arguments: Vec<OsString>,
    plain: impl FnOnce(Vec<OsString>) -> T,
) -> T {
    let has_flags = arguments.get(1).is_none_or(|first| first.as_encoded_bytes().starts_with(b"-"));
    if has_flags { parse(arguments) } else { plain(arguments.split_off(1)) }
}

#[derive(Args, Default)]
#[command(next_help_heading = "Nix's options", about = None, long_about = None)]
pub struct NixOptions {
    /// Add to the lookup path that <name> searches
    #[arg(short = 'I', long = "include", value_name = "[NAME=]PATH")]
    lookup_path: Vec<OsString>,

    /// Say more; may be repeated
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,

    /// Say less; may be repeated
    #[arg(long, action = ArgAction::Count)]
    quiet: u8,

    #[command(flatten)]
    settings: SettingFlags,
}

impl NixOptions {
    /// The settings of the files and the environment with these flags on top, and the log.
    pub fn config(&self) -> Result<Config, Exit> {
        let mut settings = Settings::load()?;
        let level = Level::from_number(
            Level::Info as i64 + i64::from(self.verbose) - i64::from(self.quiet),
        );
        let log = Log::stderr(level);
        for (name, value) in &self.settings.0 {
            if !settings.set_checked(name, value)? {
                let hint = near_name(name).map(|near| format!("; did you mean '{near}'?"));
                log.warn_once(format_args!("unknown setting '{name}'{}", hint.unwrap_or_default()));
            }
        }
        Ok(Config { settings, log })
    }

    /// How to evaluate, with a [`config`](Self::config) that the caller may have adjusted.
    pub fn setup(self, config: Config) -> Setup {
        let mut setup = Setup::new(Arc::new(config));
        setup.lookup_path = self.lookup_path;
        setup.owns_process = true;
        setup
    }
}

/// The assignments that the command line of one of Nix's own programs makes. The rest of it is
/// passed over.
pub fn assignments_among(mut words: &[String]) -> Vec<(String, String)> {
    let mut found = Vec::new();
    while let [word, rest @ ..] = words {
        let long = word.strip_prefix("--").unwrap_or_default();
        words = match (long, Flag::named(long), rest) {
            ("option", _, [name, value, rest @ ..]) => {
                found.push((name.clone(), value.clone()));
                rest
            }
            ("arg" | "argstr", _, [_, _, rest @ ..]) => rest,
            (_, Some(Flag { name, implied: None, .. }), [value, rest @ ..]) => {
                found.push((name, value.clone()));
                rest
            }
            (_, Some(Flag { name, implied: Some(value), .. }), _) => {
                found.push((name, value.into()));
                rest
            }
            _ => rest,
        };
    }
    found
}

/// The assignments that flags make, in the order in which they were given.
#[derive(Default)]
struct SettingFlags(Vec<(String, String)>);

const HELP_SETTINGS: &str = "help-settings";

/// Its id is the flag with its dashes, which tells it from the program's own.
fn setting_arg(flag: &Flag) -> Arg {
    let arg = Arg::new(format!("--{}", flag.long)).long(&flag.long).action(ArgAction::Append);
    let arg = arg.help(flag.help()).value_name(flag.value_name());
    match flag.implied {
        Some(value) => arg.num_args(0).default_missing_value(value),
        None => arg,
    }
}

impl Args for SettingFlags {
    fn augment_args(command: Command) -> Command {
        let option = Arg::new("option")
            .long("option")
            .value_names(["NAME", "VALUE"])
            .allow_hyphen_values(true);
        let help = Arg::new(HELP_SETTINGS).long(HELP_SETTINGS).action(ArgAction::SetTrue);
        command
            .args(Flag::listed().map(|flag| setting_arg(&flag).short(flag.short())))
            .arg(option.action(ArgAction::Append).help("Set any setting of nix.conf"))
            .arg(help.help("List the settings, each of which is also a flag"))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for SettingFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |id: &str| {
            let values = matches.get_many::<String>(id).into_iter().flatten().cloned();
            matches.indices_of(id).into_iter().flatten().zip(values).collect::<Vec<_>>()
        };
        let mut all = Vec::new();
        for id in matches.ids().map(Id::as_str) {
            let Some(Flag { name, .. }) = id.strip_prefix("--").and_then(Flag::named) else {
                continue;
            };
            all.extend(given(id).into_iter().map(|(index, value)| (index, name.clone(), value)));
        }
        let options = given("option");
        all.extend(
            options
                .as_chunks()
                .0
                .iter()
                .map(|[(index, name), (_, value)]| (*index, name.clone(), value.clone())),
        );
        all.sort();
        Ok(Self(all.into_iter().map(|(_, name, value)| (name, value)).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|more| self.0.extend(more.0))
    }
}
