//! What is known about one setting, and the macro that makes the table and its typed fields.

/// One setting.
#[derive(Debug)]
pub(crate) struct Row {
    pub name: &'static str,
    /// Its older names.
    pub aliases: &'static [&'static str],
    pub kind: Type,
    /// As it would be written in `nix.conf`. Empty also if it depends on the machine.
    pub default: &'static str,
    pub daemon: Daemon,
    pub support: Support,
    pub help: &'static str,
    pub listed: Option<Listed>,
}

/// How a setting that is often wanted appears in `--help`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Listed {
    pub short: Option<char>,
    /// What its value is called.
    pub value: &'static str,
}

pub(super) const fn listed(short: Option<char>, value: &'static str) -> Listed {
    Listed { short, value }
}

/// What a setting's text means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    Flag,
    /// A Boolean, or `relaxed`.
    Sandbox,
    /// A number, or `auto`.
    Jobs,
    /// It may end in `K`, `M`, `G` or `T`.
    Number,
    /// 0 means no limit.
    Seconds,
    Text,
    /// Empty means none.
    Path,
    /// Words, to which `extra-NAME` adds.
    List,
    /// A list whose words need not be UTF-8.
    Paths,
}

/// Whether a daemon on this machine is told. It warns an untrusted user about most that it is
/// sent, so what only the client needs stays here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Daemon {
    Untold,
    /// By name, if it was set outside the system's file.
    Told,
    /// Always, in a place of its own in the protocol.
    AlwaysTold,
}

/// What nix-exec does about a setting.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Support {
    Honoured,
    /// It is for a command or a mechanism that only Nix has, so no value changes the outcome.
    Irrelevant,
    /// We act as if it had this value. Any other gets a warning at that stage.
    Warns(Stage, &'static str),
    /// Any value but the default is an error at that stage: "nix-exec cannot …".
    Refuses(Stage, &'static str),
}

/// Something that a run may come to do, and on which some settings bear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Evaluating.
    Evaluate,
    /// Fetching from a server.
    Download,
    /// Using a store of any kind.
    Store,
    /// Asking substituters ourselves, not through a daemon.
    Substitute,
    /// Building ourselves, not through a daemon.
    Build,
    /// The same, as root.
    BuildAsRoot,
}

/// Defines `TABLE`, and for each row with `=> field` a typed getter of that name.
macro_rules! table {
    ($(
        $name:literal $(| $alias:literal)* $(=> $field:ident)?: $kind:ident = $default:literal,
        $daemon:expr, $support:expr, $help:literal $(, $listed:expr)?;
    )*) => {
        pub(super) static TABLE: &[Row] = &[$(Row {
            name: $name,
            aliases: &[$($alias),*],
            kind: Type::$kind,
            default: $default,
            daemon: $daemon,
            support: $support,
            help: $help,
            listed: table!(@option $($listed)?),
        }),*];

        impl Settings {$($(
            #[doc = concat!("`", $name, "`: ", $help, ".")]
            pub fn $field(&self) -> table!(@type $kind) {
                table!(@read $kind, self, $name, $default)
            }
        )?)*}
    };

    (@option) => { None };
    (@option $value:expr) => { Some($value) };

    (@type Flag) => { Result<bool> };
    (@type Number) => { Result<u64> };
    (@type Seconds) => { Result<Option<Duration>> };
    (@type Text) => { Result<&str> };
    (@type Path) => { Option<PathBuf> };
    (@type List) => { Vec<&str> };
    (@type Paths) => { Vec<&OsStr> };

    (@read Flag, $it:ident, $name:expr, $default:expr) => { $it.parsed($name, $default, parse_flag) };
    (@read Number, $it:ident, $name:expr, $default:expr) => { $it.parsed($name, $default, parse_size) };
    (@read Seconds, $it:ident, $name:expr, $default:expr) => { $it.parsed($name, $default, parse_seconds) };
    (@read Text, $it:ident, $name:expr, $default:expr) => { $it.text($name).map(|text| text.unwrap_or($default)) };
    (@read Path, $it:ident, $name:expr, $default:expr) => { $it.path($name).or_else(|| Some(PathBuf::from($default)).filter(|_| !$default.is_empty())) };
    (@read List, $it:ident, $name:expr, $default:expr) => { $it.list($name, &Vec::from_iter($default.split_whitespace())) };
    (@read Paths, $it:ident, $name:expr, $default:expr) => { $it.paths($name, &[]) };
}

pub(super) use table;
