//! `nix.conf`, `NIX_CONFIG` and `--option`.
//!
//! Each setting is a row of one table, which gives its type, its default, its older names, whether
//! a daemon is told and how far we support it. [`Settings`] has a typed getter for each that we
//! honour, and [`Flag`] says how each is spelt on a command line. To add one, add a row to
//! `table.rs`. The getters that take a name and a default are for names known only at run time.

mod computed;
mod flags;
mod http;
mod row;
mod support;
mod table;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bstr::ByteSlice;

#[doc(hidden)]
pub use computed::SYSTEM_FOLDERS;
pub use computed::{BuilderEnv, Sandbox};
pub use flags::{Flag, near_name};
pub use http::Http;
pub use row::Stage;
use row::{Daemon, Row};
use table::TABLE;

use crate::{Context, Error, Result, bail};

const MAX_INCLUDE_DEPTH: usize = 32;

/// Assignments in the order they were made. A value is parsed when it is read, so a setting that
/// nobody reads costs nothing and is never an error.
///
/// ```
/// let mut settings = nix_exec_base::Settings::default();
/// settings.set("extra-system-features", "gpu");
/// settings.set("cores", "4");
/// assert!(settings.system_features().contains(&"gpu"));
/// assert_eq!(settings.cores(), Ok(4));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Settings {
    assignments: Vec<Assignment>,
    /// How many of them come from the system's file.
    from_system: usize,
}

#[derive(Clone, Debug)]
struct Assignment {
    name: String,
    /// `None` if neither Nix nor we know the name.
    row: Option<&'static Row>,
    value: String,
    /// The value as it was written: a file's name need not be UTF-8.
    raw: OsString,
    /// It was spelt `extra-NAME`.
    appends: bool,
}

impl Settings {
    /// Reads the environment, the system's file, the user's files and `NIX_CONFIG`, in that order.
    pub fn load() -> Result<Self> {
        let mut settings = Self::default();
        if let Some(store) = variable("NIX_REMOTE") {
            settings.assign("store", store.as_os_str());
        }
        let system = conf_dir();
        settings.assign("netrc-file", system.join("netrc").as_os_str());
        settings.read_file(&system.join("nix.conf"), 0)?;
        settings.from_system = settings.assignments.len();
        for file in user_files().iter().rev() {
            settings.read_file(file, 0)?;
        }
        if let Some(text) = variable("NIX_CONFIG") {
            settings.read(text.as_os_str().as_bytes(), Path::new("NIX_CONFIG"), 0)?;
        }
        Ok(settings)
    }

    fn read_file(&mut self, file: &Path, depth: usize) -> Result<()> {
        // Nix too passes over a file that it cannot read.
        let Ok(text) = std::fs::read(file) else { return Ok(()) };
        self.read(&text, file, depth)
    }

    fn read(&mut self, text: &[u8], file: &Path, depth: usize) -> Result<()> {
        if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, 0, ..] | [_, 0, _, 0, ..] = text {
            bail!("the configuration file '{}' is in UTF-16; save it as UTF-8", file.display());
        }
        for line in text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).lines() {
            let line = line.split_once_str("#").map_or(line, |(code, _comment)| code);
            match words(line).collect::<Vec<_>>()[..] {
                [] => {}
                [directive @ (b"include" | b"!include"), included] => {
                    let included = file.parent().unwrap_or(file).join(OsStr::from_bytes(included));
                    if directive == b"include" && !included.exists() {
                        bail!(
                            "file '{}' included from '{}' not found",
                            included.display(),
                            file.display()
                        );
                    }
                    if depth == MAX_INCLUDE_DEPTH {
                        bail!(
                            "includes nest more than {depth} deep at '{}'; does it include itself?",
                            file.display()
                        );
                    }
                    self.read_file(&included, depth + 1)?;
                }
                // The variable outranks the files, though not the command line.
                [b"nix-path" | b"extra-nix-path", b"=", ..]
                    if env::var_os("NIX_PATH").is_some() => {}
                [name, b"=", ref value @ ..] => {
                    self.assign(&name.to_str_lossy(), OsStr::from_bytes(&value.join(&b' ')));
                }
                // Escaped, so that a no-break space shows.
                _ => bail!(
                    "syntax error in configuration line '{}' in '{}'; write 'NAME = VALUE', with plain spaces",
                    line.to_str_lossy().replace('\u{a0}', "\\u{a0}"),
                    file.display()
                ),
            }
        }
        Ok(())
    }

    /// `--option NAME VALUE`. `extra-NAME` adds to a list.
    pub fn set(&mut self, name: &str, value: &str) {
        self.assign(name, value.as_ref());
    }

    fn assign(&mut self, name: &str, raw: &OsStr) {
        let (name, appends) = match name.strip_prefix("extra-") {
            Some(list) if list != "platforms" => (list, true),
            _ => (name, false),
        };
        let row = find(name);
        let name = row.map_or(name, |row| row.name).into();
        let value = raw.to_string_lossy().into_owned();
        self.assignments.push(Assignment { name, row, value, raw: raw.into(), appends });
    }

    /// Whether `name` was given a value, as opposed to being added to or left alone.
    pub fn is_set(&self, name: &str) -> bool {
        self.last(name).is_some()
    }

    /// What was last assigned to `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.last(name).map(|it| it.value.as_str())
    }

    /// Like [`get`](Self::get), but it fails rather than alter a value that is not UTF-8.
    fn text(&self, name: &str) -> Result<Option<&str>> {
        self.last(name).map(|it| utf8(&it.raw).context(|| format!("setting '{name}'"))).transpose()
    }

    /// The file or folder that `name` names, unless it is empty.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.last(name).filter(|it| !it.raw.is_empty()).map(|it| it.raw.clone().into())
    }

    fn last(&self, name: &str) -> Option<&Assignment> {
        self.assignments.iter().rfind(|it| it.name == name && !it.appends)
    }

    fn parsed<T>(&self, name: &str, default: &str, parse: fn(&str) -> Option<T>) -> Result<T> {
        let text = self.get(name).unwrap_or(default);
        parse(text).ok_or_else(|| invalid(name, text))
    }

    /// A number, or anything else that parses.
    pub fn value<T: FromStr>(&self, name: &str, default: T) -> Result<T> {
        self.get(name).map_or(Ok(default), |text| text.parse().map_err(|_| invalid(name, text)))
    }

    /// A number of bytes, which may end in `K`, `M`, `G` or `T`.
    pub fn size(&self, name: &str, default: u64) -> Result<u64> {
        self.get(name)
            .map_or(Ok(default), |text| parse_size(text).ok_or_else(|| invalid(name, text)))
    }

    /// A number of seconds. 0, like no value, means none.
    pub fn seconds(&self, name: &str) -> Result<Option<Duration>> {
        self.parsed(name, "0", parse_seconds)
    }

    /// A Boolean.
    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        self.parsed(name, if default { "true" } else { "false" }, parse_flag)
    }

    /// A list of words, with what `extra-NAME` added.
    pub fn list<'a>(&'a self, name: &str, default: &[&'a str]) -> Vec<&'a str> {
        self.gather(name, default, |it| it.value.split_ascii_whitespace())
    }

    /// A [`list`](Self::list) whose words name files, and so need not be UTF-8.
    pub fn paths<'a>(&'a self, name: &str, default: &[&'a OsStr]) -> Vec<&'a OsStr> {
        self.gather(name, default, |it| words(it.raw.as_bytes()).map(OsStr::from_bytes))
    }

    fn gather<'a, Word: Clone, Words: Iterator<Item = Word>>(
        &'a self,
        name: &str,
        default: &[Word],
        split: impl Fn(&'a Assignment) -> Words,
    ) -> Vec<Word> {
        let mut words = default.to_vec();
        for assignment in self.assignments.iter().filter(|it| it.name == name) {
            if !assignment.appends {
                words.clear();
            }
            words.extend(split(assignment));
        }
        words
    }

    /// The assignments that did not come from the system's file, in order: what a daemon is told.
    pub fn overrides(&self) -> impl Iterator<Item = (String, &OsStr)> {
        self.assignments[self.from_system..]
            .iter()
            .map(|it| (format!("{}{}", if it.appends { "extra-" } else { "" }, it.name), &*it.raw))
    }

    /// Whether the experimental feature that Nix calls `feature` is on.
    pub fn has_feature(&self, feature: &str) -> bool {
        let enabled = self.experimental_features();
        enabled.contains(&feature) || (feature == "fetch-tree" && enabled.contains(&"flakes"))
    }

    /// Fails, saying how to turn it on, unless the experimental `feature` is on.
    pub fn require_feature(&self, feature: &str) -> Result<()> {
        if !self.has_feature(feature) {
            bail!(
                "experimental Nix feature '{feature}' is disabled; add '--extra-experimental-features {feature}' to enable it"
            );
        }
        Ok(())
    }
}

/// The row of the setting that has, or once had, this name.
fn find(name: &str) -> Option<&'static Row> {
    let current = TABLE.binary_search_by_key(&name, |row| row.name).ok().map(|index| &TABLE[index]);
    current.or_else(|| TABLE.iter().find(|row| row.aliases.contains(&name)))
}

/// Whether a daemon is sent the setting `name` among its overrides.
pub fn is_told_to_daemon(name: &str) -> bool {
    find(name).is_some_and(|row| row.daemon == Daemon::Told)
}

/// Reads a Boolean in any of Nix's spellings.
pub fn parse_flag(text: &str) -> Option<bool> {
    match text {
        "true" | "yes" | "1" => Some(true),
        "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

fn parse_seconds(text: &str) -> Option<Option<Duration>> {
    let seconds: u32 = text.parse().ok()?;
    Some((seconds > 0).then(|| Duration::from_secs(seconds.into())))
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// `text`, or an error that shows it.
pub fn utf8(text: &OsStr) -> Result<&str> {
    text.to_str().ok_or_else(|| Error::new(format!("{text:?} is not UTF-8")))
}

fn invalid(name: &str, text: &str) -> Error {
    Error::new(format!("setting '{name}' has invalid value '{text}'"))
}

/// Reads a number of bytes, which may end in `K`, `M`, `G` or `T`.
pub fn parse_size(text: &str) -> Option<u64> {
    let unit = text.chars().next_back().and_then(|last| "KMGT".find(last.to_ascii_uppercase()));
    match unit {
        Some(unit) => {
            text[..text.len() - 1].parse::<u64>().ok()?.checked_mul(1 << (10 * (unit + 1)))
        }
        None => text.parse().ok(),
    }
}

/// An environment variable, unless it is empty.
pub fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The folder that an XDG variable names, or else its default below the home folder.
pub fn xdg_home(name: &str, below_home: &str) -> Result<PathBuf> {
    variable(name)
        .filter(|folder| folder.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(below_home)))
        .ok_or_else(|| Error::new(format!("cannot find a home folder; set HOME or {name}")))
}

/// The user's configuration files, the strongest first.
fn user_files() -> Vec<PathBuf> {
    if let Some(files) = env::var_os("NIX_USER_CONF_FILES") {
        return env::split_paths(&files).collect();
    }
    let shared = variable("XDG_CONFIG_DIRS").unwrap_or_else(|| "/etc/xdg".into());
    let shared = env::split_paths(&shared)
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join("nix"));
    user_conf_dir().into_iter().chain(shared).map(|folder| folder.join("nix.conf")).collect()
}

/// `$NIX_CONFIG_HOME`, else `nix` in the user's folder of settings.
pub fn user_conf_dir() -> Option<PathBuf> {
    variable("NIX_CONFIG_HOME")
        .or_else(|| Some(xdg_home("XDG_CONFIG_HOME", ".config").ok()?.join("nix")))
}

/// `$NIX_CONF_DIR`, else `/etc/nix`.
pub fn conf_dir() -> PathBuf {
    variable("NIX_CONF_DIR").unwrap_or_else(|| "/etc/nix".into())
}

/// `$NIX_STATE_DIR`, else `/nix/var/nix`.
pub fn state_dir() -> PathBuf {
    variable("NIX_STATE_DIR").unwrap_or_else(|| "/nix/var/nix".into())
}

/// Where the system's Nix daemon would listen.
pub fn daemon_socket() -> PathBuf {
    variable("NIX_DAEMON_SOCKET_PATH").unwrap_or_else(|| state_dir().join("daemon-socket/socket"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_have_the_tables_defaults_and_aliases() {
        let mut settings = Settings::default();
        assert_eq!(settings.gc_reserved_space(), Ok(8 << 20));
        settings.set("build-timeout", "3");
        settings.set("extra-binary-caches", "b");
        assert_eq!(settings.timeout(), Ok(Some(Duration::from_secs(3))));
        assert_eq!(settings.substituters(), ["https://cache.nixos.org/", "b"]);
    }

    fn read(text: &str, file: &Path) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.read(text.as_bytes(), file, 0).map(|()| settings)
    }

    #[test]
    fn files_are_read_as_nix_reads_them() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("more"), "extra-binary-caches = c\nbuild-cores = 3")
            .unwrap();
        let text = "\u{feff}substituters = a \t b # d\r\n\r\ninclude more\r\n!include gone\nextra-platforms = x\nnovel =";
        let settings = read(text, &folder.path().join("nix.conf")).unwrap();
        assert_eq!(settings.list("substituters", &["default"]), ["a", "b", "c"]);
        assert_eq!(settings.cores(), Ok(3));
        assert_eq!(settings.list("extra-platforms", &["y"]), ["x"]);
        assert_eq!(settings.get("novel"), Some(""));
    }

    #[test]
    fn mistakes_are_named() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("nix.conf");
        std::fs::write(&file, "include nix.conf").unwrap();
        for (text, complaint) in
            [("a=b", "syntax error"), ("include gone", "not found"), ("include nix.conf", "itself")]
        {
            assert!(read(text, &file).unwrap_err().to_string().contains(complaint), "{text}");
        }
        let settings = read("cores = many\nkeep-going = maybe", &file).unwrap();
        assert!(settings.cores().is_err() && settings.flag("keep-going", false).is_err());
    }

    #[test]
    fn values_that_are_not_utf8_are_kept_or_refused() {
        let mut settings = Settings::default();
        settings.read(b"store = /caf\xe9", Path::new("nix.conf"), 0).unwrap();
        assert_eq!(settings.overrides().next().unwrap().1.as_bytes(), b"/caf\xe9");
        let error = settings.store().unwrap_err();
        assert_eq!(error.to_string(), r#"setting 'store': "/caf\xE9" is not UTF-8"#);
    }

    #[test]
    fn sizes_have_units() {
        let sizes = ["7", "2k", "1G", "K", "99999999999T"].map(parse_size);
        assert_eq!(sizes, [Some(7), Some(2048), Some(1 << 30), None, None]);
    }
}
