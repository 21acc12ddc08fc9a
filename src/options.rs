//! The flags that scripts and Nix's tools have in common.

use std::ffi::OsString;
use std::sync::Arc;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, Parser};
use nix_exec_base::{Config, Level, Log, Settings};
use nix_exec_builtins::{Ending, Setup};

/// Parses a command line. `--help` and `--version` end the program with status 0, a mistake with 1.
pub fn parse<T: Parser>(arguments: Vec<OsString>) -> T {
    T::try_parse_from(arguments).unwrap_or_else(|error| {
        _ = error.print();
        std::process::exit(error.use_stderr().into())
    })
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
    pub fn config(&self) -> Result<Config, Ending> {
        let mut settings = Settings::load()?;
        for (name, value) in &self.settings.0 {
            settings.set(name, value);
        }
        // Otherwise a slip would show only once a build starts, and as that build's failure.
        for (name, _) in &self.settings.0 {
            match name.as_str() {
                "max-jobs" => _ = settings.max_jobs()?,
                "cores" => _ = settings.cores()?,
                "timeout" | "max-silent-time" => _ = settings.seconds(name)?,
                _ => {}
            }
        }
        let level = Level::from_number(
            Level::Info as i64 + i64::from(self.verbose) - i64::from(self.quiet),
        );
        Ok(Config { settings, log: Log::stderr(level) })
    }

    /// How to evaluate, with a [`config`](Self::config) that the caller may have adjusted.
    pub fn setup(self, config: Config) -> Setup {
        let mut setup = Setup::new(Arc::new(config));
        setup.lookup_path = self.lookup_path;
        setup.owns_process = true;
        setup
    }
}

/// A setting that has a flag of the same name.
struct Setting {
    name: &'static str,
    short: Option<char>,
    /// What its value is called. One that has none is a Boolean, and has a `--no-` flag too.
    value: Option<&'static str>,
    /// Those without it are left out of `--help`.
    help: Option<&'static str>,
}

const fn shown(
    name: &'static str,
    short: Option<char>,
    value: Option<&'static str>,
    help: &'static str,
) -> Setting {
    Setting { name, short, value, help: Some(help) }
}

const SHOWN: &[Setting] = &[
    shown("store", None, Some("URI"), "The store: auto, embedded, daemon, dummy://, a folder, …"),
    shown("show-trace", None, None, "Show the chain of calls that led to an error"),
    shown("max-jobs", Some('j'), Some("N"), "Run at most this many builds at once"),
    shown("cores", None, Some("N"), "Let each build use this many cores"),
    shown("keep-failed", Some('K'), None, "Keep the folder of a build that fails"),
    shown("keep-going", Some('k'), None, "Go on with other builds when one fails"),
    shown("timeout", None, Some("SECONDS"), "Fail a build that takes longer"),
    shown("builders", None, Some("MACHINES"), "Other machines to build on"),
    shown("extra-experimental-features", None, Some("NAMES"), "Turn on experimental features"),
];

#[rustfmt::skip]
const WITH_VALUES: &[&str] = &[
    "eval-system", "experimental-features", "extra-platforms", "extra-sandbox-paths",
    "extra-substituters", "extra-system-features", "extra-trusted-public-keys", "max-call-depth",
    "max-silent-time", "netrc-file", "nix-path", "sandbox-paths", "substituters", "system",
    "system-features", "tarball-ttl", "trusted-public-keys",
];

#[rustfmt::skip]
const BOOLEANS: &[&str] = &[
    "abort-on-warn", "allow-import-from-derivation", "fallback", "pure-eval", "require-sigs",
    "restrict-eval", "sandbox", "substitute", "trace-verbose",
];

fn settings() -> impl Iterator<Item = Setting> {
    let hidden = |value| move |&name| Setting { name, short: None, value, help: None };
    let shown = SHOWN.iter().map(|setting| Setting { ..*setting });
    shown
        .chain(WITH_VALUES.iter().map(hidden(Some("VALUE"))))
        .chain(BOOLEANS.iter().map(hidden(None)))
}

/// The assignments that the command line of one of Nix's own programs makes, as far as we know
/// their flags. The rest of it is passed over.
pub fn assignments_among(mut words: &[String]) -> Vec<(String, String)> {
    let mut found = Vec::new();
    while let [word, rest @ ..] = words {
        let name = word.strip_prefix("--").unwrap_or_default();
        let (positive, is_on) = name.strip_prefix("no-").map_or((name, true), |name| (name, false));
        let setting = settings().find(|setting| setting.name == positive);
        words = match (name, setting.map(|setting| setting.value), rest) {
            ("option", _, [name, value, rest @ ..]) => {
                found.push((name.clone(), value.clone()));
                rest
            }
            ("arg" | "argstr", _, [_, _, rest @ ..]) => rest,
            (_, Some(Some(_)), [value, rest @ ..]) => {
                found.push((name.into(), value.clone()));
                rest
            }
            (_, Some(None), _) => {
                found.push((positive.into(), is_on.to_string()));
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

impl Args for SettingFlags {
    fn augment_args(mut command: Command) -> Command {
        for Setting { name, short, value, help } in settings() {
            let flag = |name: String| Arg::new(name.clone()).long(name).action(ArgAction::Append);
            let arg =
                flag(name.into()).short(short).help(help.unwrap_or_default()).hide(help.is_none());
            let meaning =
                |arg: Arg, value: &'static str| arg.num_args(0).default_missing_value(value);
            command = match value {
                Some(value) => command.arg(arg.value_name(value)),
                None => command
                    .arg(meaning(arg, "true"))
                    .arg(meaning(flag(format!("no-{name}")), "false").hide(true)),
            };
        }
        let option = Arg::new("option")
            .long("option")
            .value_names(["NAME", "VALUE"])
            .allow_hyphen_values(true);
        command.arg(option.action(ArgAction::Append).help("Set any setting of nix.conf"))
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
        for Setting { name, value, .. } in settings() {
            let negated = if value.is_none() { given(&format!("no-{name}")) } else { Vec::new() };
            all.extend(
                given(name)
                    .into_iter()
                    .chain(negated)
                    .map(|(index, value)| (index, name.to_owned(), value)),
            );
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
