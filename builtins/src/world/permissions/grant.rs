//! Permissions as data, and as they are written on the command line.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_base::{Context, Result, bail, links};

use crate::world::{Link, Text, os_path};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Read,
    Write,
    Run,
    Net,
    Env,
    Build,
    Dlopen,
}

/// Each with its name, and what it permits of one thing and of all.
const KINDS: [(Kind, &str, &str, &str); 7] = [
    (Kind::Read, "read", "read", "read any file"),
    (Kind::Write, "write", "write", "write any file"),
    (Kind::Run, "run", "run", "run any program"),
    (Kind::Net, "net", "connect to", "use the whole network"),
    (Kind::Env, "env", "see the variable", "see every variable"),
    (Kind::Build, "build", "", "build"),
    (Kind::Dlopen, "dlopen", "do anything at all through the plugin", "load any plugin"),
];

/// A permission that the user gives, or that something needs.
#[derive(Clone)]
pub(crate) struct Grant {
    pub kind: Kind,
    /// An absolute path without links, `HOST[:PORT]`, or a name. Without one, it is all of its kind.
    pub subject: Option<Text>,
    /// The name that `PATH` has for a program, or the link that a file was granted by.
    alias: Option<Text>,
    /// It is a program that a trusted cache has signed under the name in `alias`.
    is_signed: bool,
}

impl Grant {
    pub fn whole(kind: Kind) -> Self {
        Self { kind, subject: None, alias: None, is_signed: false }
    }

    pub fn of(kind: Kind, subject: impl AsRef<OsStr>) -> Self {
        Self { kind, subject: Some(Text::of(subject)), alias: None, is_signed: false }
    }

    /// What it takes to do something of which we cannot tell what it will come to.
    pub fn everything() -> [Self; 5] {
        [Kind::Read, Kind::Write, Kind::Run, Kind::Net, Kind::Env].map(Self::whole)
    }

    pub fn server(host: &str, port: u16) -> Self {
        let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
        let (open, close) = if host.contains(':') { ("[", "]") } else { ("", "") };
        Self::of(Kind::Net, format!("{open}{host}{close}:{port}"))
    }

    /// To run the program that was asked for as `name`, and is at `path`.
    pub fn program(name: &[u8], path: impl AsRef<OsStr>) -> Self {
        let is_alias = look_up(name).is_some_and(|it| it.as_os_str() == path.as_ref());
        Self { alias: is_alias.then(|| Text(name.into())), ..Self::of(Kind::Run, path) }
    }

    /// To run the program at `path`, which a trusted cache has signed as `name`.
    pub fn signed_program(name: &OsStr, path: impl AsRef<OsStr>) -> Self {
        Self { alias: Some(Text::of(name)), is_signed: true, ..Self::of(Kind::Run, path) }
    }

    /// Reads `KIND[=WHAT,…]`, in which `\,` is a comma.
    pub fn parse(text: &[u8]) -> Result<Vec<Self>> {
        let (name, list) = text.split_once_str("=").map_or((text, None), |it| (it.0, Some(it.1)));
        let Some(&(kind, ..)) = KINDS.iter().find(|it| it.1.as_bytes() == name) else {
            bail!("the kinds are {}", KINDS.map(|it| it.1).join(", "));
        };
        let Some(list) = list else { return Ok(vec![Self::whole(kind)]) };
        let list = list.replace(r"\,", "\0");
        list.split_str(",").map(|item| Self::parse_item(kind, &item.replace("\0", ","))).collect()
    }

    fn parse_item(kind: Kind, item: &[u8]) -> Result<Self> {
        Ok(match kind {
            Kind::Build => bail!("'build' takes no list"),
            _ if item.is_empty() => bail!("an item is empty; for everything, leave out the '='"),
            Kind::Env => Self::of(kind, os_path(item)),
            Kind::Net => {
                let host = item.to_str_lossy().to_ascii_lowercase();
                let name = split_port(&host).0;
                if name.is_empty()
                    || name.contains(['/', '*'])
                    || name.contains(':') != name.starts_with('[')
                {
                    bail!("a host is like 'example.org', 'example.org:443' or '[::1]:80'");
                }
                Self::of(kind, host)
            }
            Kind::Run if !item.contains(&b'/') && item != b"." => match look_up(item) {
                Some(path) => Self::program(item, path),
                None => Self::of(kind, os_path(item)),
            },
            _ => {
                // A shell leaves `~` alone after `=`, and a `#!` line has no shell.
                let in_home = os_path(item).strip_prefix("~").ok().zip(std::env::home_dir());
                let path = in_home.map_or(os_path(item).into(), |(rest, home)| home.join(rest));
                let link = resolved(&path, Link::Keep).ok().filter(|it| it.is_symlink());
                // A link that leads round in a circle can still be replaced.
                let real = resolved(&path, Link::Follow).or_else(|error| link.clone().ok_or(error));
                let real = real.at("resolving", &path)?;
                Self { alias: link.map(Text::of), ..Self::of(kind, real) }
            }
        })
    }

    pub fn path(&self) -> Option<&Path> {
        self.subject.as_ref().map(Text::as_path)
    }

    /// The one port that it is about, if it is about the network and names one.
    pub fn port(&self) -> Option<u16> {
        split_port(self.subject.as_ref()?.to_str().ok()?).1
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.kind == other.kind
            && match (self.kind, &self.subject, &other.subject) {
                (_, None, _) => true,
                (Kind::Read | Kind::Write, Some(own), None) => **own == *b"/",
                (_, _, None) => false,
                (Kind::Read | Kind::Write, _, other) if *other == self.alias => true,
                (Kind::Run, ..) if other.is_signed && self.written() == other.written() => true,
                (Kind::Env, own, other) => own == other,
                (Kind::Net, Some(own), Some(other)) => {
                    own == other || split_port(&other.to_string()).0.as_bytes() == &**own
                }
                (_, Some(own), Some(other)) => other.as_path().starts_with(own.as_path()),
            }
    }

    fn written(&self) -> Option<&Text> {
        self.alias.as_ref().or(self.subject.as_ref())
    }
}

/// What it permits, as in "permission to …".
impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, _, one, all) = KINDS[self.kind as usize];
        match &self.subject {
            Some(subject) => write!(f, "{one} '{}'", visible(subject)),
            None => f.write_str(all),
        }
    }
}

fn split_port(server: &str) -> (&str, Option<u16>) {
    let split = server.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    split.map_or((server, None), |(host, port)| (host, Some(port)))
}

/// An absolute path without links, which need not exist.
pub(super) fn resolved(path: &Path, last: Link) -> std::io::Result<PathBuf> {
    let Ok(end) = links::resolve_path(&std::path::absolute(path)?, last, |step| {
        Ok::<_, std::convert::Infallible>(step.read_link().ok())
    });
    Ok(end.ok_or(rustix::io::Errno::LOOP)?)
}

/// The program that `PATH` has under a name.
fn look_up(name: &[u8]) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let can_run =
        |it: &PathBuf| it.is_file() && rustix::fs::access(it, rustix::fs::Access::EXEC_OK).is_ok();
    let found = std::env::split_paths(&path).map(|it| it.join(os_path(name))).find(can_run);
    found.filter(|_| !name.contains(&b'/'))?.canonicalize().ok()
}

/// Those of `grants` that no other covers, by their kinds.
pub(super) fn fewest(grants: &[Grant]) -> Vec<&Grant> {
    let mut kept = Vec::<&Grant>::new();
    for grant in grants {
        if !kept.iter().any(|it| it.covers(grant)) {
            kept.retain(|it| !grant.covers(it));
            kept.push(grant);
        }
    }
    kept.sort_by_key(|it| it.kind);
    kept
}

/// The flags that give all of `grants`, as a shell reads them.
pub(super) fn flags(grants: &[Grant]) -> String {
    let flag = |alike: &[&Grant]| {
        let mut word = KINDS[alike[0].kind as usize].1.as_bytes().to_vec();
        for (index, item) in alike.iter().filter_map(|it| it.written()).enumerate() {
            word.push(if index == 0 { b'=' } else { b',' });
            word.extend(item.replace(",", r"\,"));
        }
        format!("--allow {}", quoted(OsStr::from_bytes(&word)))
    };
    Vec::from_iter(fewest(grants).chunk_by(|one, other| one.kind == other.kind).map(flag)).join(" ")
}

fn quoted(word: &OsStr) -> String {
    let (word, is_plain) = (word.as_bytes(), |it: &u8| b"%+,-./:=@_".contains(it));
    match visible(word) {
        text if word.iter().all(|it| it.is_ascii_alphanumeric() || is_plain(it)) => text,
        text if text.as_bytes() == word => format!("'{}'", text.replace('\'', r"'\''")),
        _ => format!("$'{}'", word.escape_ascii()),
    }
}

/// Text that cannot move a terminal's cursor, and in which nothing hides.
pub(super) fn visible(text: &[u8]) -> String {
    let show = |(start, end, it): (usize, usize, char)| match it {
        '\'' | '"' | '\\' => it.to_string(),
        char::REPLACEMENT_CHARACTER => text[start..end].escape_ascii().to_string(),
        _ => it.escape_debug().to_string(),
    };
    text.char_indices().map(show).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(flags: &[&str]) -> Vec<Grant> {
        flags.iter().flat_map(|it| Grant::parse(it.as_bytes()).unwrap()).collect()
    }

    #[test]
    fn a_grant_covers_whole_names_only() {
        for (given, wanted, expected) in [
            ("read=/no/a", "read=/no/a/b", true),
            ("read=/no/a", "read=/no/ab", false),
            ("read=/no/a", "read=/no/a/../b", false),
            ("read=/no/a", "write=/no/a", false),
            ("read=/", "read", true),
            ("net=A.test", "net=a.test:80", true),
            ("net=a.test:443", "net=a.test:80", false),
            ("net=a.test", "net=b.a.test:80", false),
            ("net=[::1]", "net=[::1]:80", true),
            ("net=a.test", "net", false),
            ("env=A", "env=AB", false),
        ] {
            let grants = parsed(&[given, wanted]);
            assert_eq!(grants[0].covers(&grants[1]), expected, "{given} and {wanted}");
        }
    }

    #[test]
    fn flags_are_merged_and_quoted() {
        let grants =
            parsed(&["env=A", "read=/no/a/b,/no/it's\\,c", "read=/no/a", "env", "net=\x1b"]);
        let expected = r"--allow 'read=/no/it'\''s\,c,/no/a' --allow $'net=\x1b' --allow env";
        assert_eq!(flags(&grants), expected);
    }
}
