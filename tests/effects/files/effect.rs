//! Generates one file effect, and says how nix-exec and the oracle are each asked for it.

use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::snapshot::paths_below;
use super::tree::{NAMES, random_path};
use crate::effects::{one_in, pick};

#[derive(Debug)]
pub enum Effect {
    Write(String),
    WriteWithMode(String, &'static str),
    Redirect(String),
    Append(String),
    Copy(String, String),
    Symlink(String, String),
    Rename(String, String),
    Remove(String),
    RemoveTree(String),
    Chmod(String, String),
    Mkdir(String),
}

impl Effect {
    /// Most operands name something in the working `directory` that suits the effect.
    pub fn generate(rng: &mut Rng, directory: &Path) -> Self {
        let all = Vec::from_iter(paths_below(directory).into_iter().skip(1));
        let (directories, files): (Vec<_>, Vec<_>) =
            all.iter().cloned().partition(|path| path.is_dir());
        let parents = directories.iter().map(PathBuf::as_path).chain([directory]);
        let names =
            parents.flat_map(|parent| NAMES.iter().chain(&["d"]).map(|name| parent.join(name)));
        let unused = Vec::from_iter(names.filter(|path| !all.contains(path)));
        let places = [&files[..], &files, &unused].concat();

        let mut choices = rng.fork();
        let mut among = |paths: &[PathBuf]| {
            let is_unsuitable = one_in(&mut choices, 8);
            operand(&mut choices, directory, if is_unsuitable { &all } else { paths })
        };
        match rng.u32(..100) {
            0..20 => Self::Copy(among(&directories), among(&directories)),
            20..28 => Self::Copy(among(&all), among(&unused)),
            28..40 => Self::Copy(among(&files), among(&files)),
            40..50 => Self::Write(among(&places)),
            50..54 => Self::WriteWithMode(among(&places), pick(rng, &["600", "644", "755", "440"])),
            54..60 => Self::Redirect(among(&places)),
            60..64 => Self::Append(among(&places)),
            64..70 => Self::Symlink(among(&all), among(&places)),
            70..80 => Self::Rename(among(&all), among(&places)),
            80..84 => Self::Remove(among(&files)),
            84..89 => Self::RemoveTree(among(&all)),
            89..96 => Self::Chmod(mode(rng), among(&all)),
            _ => Self::Mkdir(among(&unused) + pick(rng, &["", "/a", "/a/b/", "/a/../b"])),
        }
    }

    /// Returns the path that is changed, and the one that is read if there is one.
    pub fn operands(&self) -> (&str, Option<&str>) {
        match self {
            Self::Copy(from, to) | Self::Rename(from, to) => (to, Some(from)),
            Self::Write(path)
            | Self::WriteWithMode(path, _)
            | Self::Redirect(path)
            | Self::Append(path)
            | Self::Symlink(_, path)
            | Self::Remove(path)
            | Self::RemoveTree(path)
            | Self::Chmod(_, path)
            | Self::Mkdir(path) => (path, None),
        }
    }

    /// Whether it gives one file new contents, as `>` does.
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Write(_) | Self::WriteWithMode(..) | Self::Redirect(_))
    }

    pub fn in_nix(&self) -> String {
        match self {
            Self::Write(path) => format!(r#"io.writeFile {path:?} "new""#),
            Self::WriteWithMode(path, mode) => {
                format!(r#"io.writeFileWith {{ mode = {mode:?}; }} {path:?} "new""#)
            }
            Self::Redirect(path) => {
                format!(r#"io.run {{ argv = [ "printf" "new" ]; stdout.file = {path:?}; }}"#)
            }
            Self::Append(path) => format!(r#"io.appendFile {path:?} "more""#),
            Self::Copy(from, to) => format!("io.copy {from:?} {to:?}"),
            Self::Symlink(target, link) => format!("io.symlink {target:?} {link:?}"),
            Self::Rename(from, to) => format!("io.rename {from:?} {to:?}"),
            Self::Remove(path) => format!("io.remove {path:?}"),
            Self::RemoveTree(path) => format!("io.removeTree {path:?}"),
            Self::Chmod(mode, path) => format!("io.chmod {mode:?} {path:?}"),
            Self::Mkdir(path) => format!("io.mkdir {path:?}"),
        }
    }

    pub fn for_oracle(&self) -> Vec<&str> {
        const WITH_MODE: &str = r#"printf new >"$1" && if [[ -f $1 ]]; then chmod "$2" "$1"; fi"#;
        match self {
            Self::Write(path) | Self::Redirect(path) => {
                vec!["bash", "-c", r#"printf new >"$1""#, "bash", path]
            }
            Self::WriteWithMode(path, mode) => vec!["bash", "-c", WITH_MODE, "bash", path, mode],
            Self::Append(path) => vec!["bash", "-c", r#"printf more >>"$1""#, "bash", path],
            // `cp` waits for ever if a link leads it into a pipe that it has just made.
            Self::Copy(from, to) => vec!["timeout", "10", "cp", "-aT", from, to],
            Self::Symlink(target, link) => vec!["ln", "-sfT", target, link],
            Self::Rename(from, to) => vec!["mv", "-T", from, to],
            Self::Remove(path) => vec!["rm", "-d", path],
            Self::RemoveTree(path) => vec!["rm", "-rf", path],
            Self::Chmod(mode, path) => vec!["chmod", "--", mode, path],
            Self::Mkdir(path) => vec!["mkdir", "-p", path],
        }
    }
}

fn operand(rng: &mut Rng, directory: &Path, existing: &[PathBuf]) -> String {
    let path = match existing.is_empty() || one_in(rng, 12) {
        true => random_path(rng),
        false => {
            let chosen = &existing[rng.usize(..existing.len())];
            chosen.strip_prefix(directory).unwrap().to_str().unwrap().to_owned()
        }
    };
    let name = pick(rng, &NAMES);
    match rng.u32(..40) {
        0..2 => format!("{path}/"),
        2 => format!("{path}/."),
        3 => format!("./{}", path.replace('/', "//")),
        4 => format!("{path}/../{name}"),
        5 => format!("{path}/{name}"),
        6 => format!("{path}{}", pick(rng, &["/..", "//", "/./"])),
        _ => path,
    }
}

fn mode(rng: &mut Rng) -> String {
    if one_in(rng, 3) {
        let numeric =
            ["644", "755", "0700", "00755", "2750", "4711", "1777", "0", "=640", "+111", "-6022"];
        return pick(rng, &numeric).to_owned();
    }
    let clause = |rng: &mut Rng| {
        let mut clause = pick(rng, &["", "u", "g", "o", "a", "go", "ug"]).to_owned();
        for _ in 0..rng.usize(1..3) {
            clause += pick(rng, &["+", "-", "="]);
            clause += pick(rng, &["", "r", "w", "x", "rw", "rX", "s", "t", "rwxs", "u", "g", "o"]);
        }
        clause
    };
    Vec::from_iter((0..rng.usize(1..3)).map(|_| clause(rng))).join(",")
}
