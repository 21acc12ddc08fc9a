//! The `builders` setting and the machines file, in Nix's format: a machine to a line or between
//! semicolons, `@FILE` to read more, and `-` for a column's default.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::str::FromStr;

use crate::format::StoreUri;
use nix_exec_base::bail;
use nix_exec_base::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Machine {
    pub uri: StoreUri,
    pub systems: BTreeSet<String>,
    pub slots: usize,
    pub speed: f64,
    pub supported: BTreeSet<String>,
    pub mandatory: BTreeSet<String>,
}

impl Machine {
    /// Whether it may build for `system` something that requires `features`.
    pub fn accepts(&self, system: &str, features: &BTreeSet<String>) -> bool {
        (system == "builtin" || self.systems.contains(system))
            && features.iter().all(|it| self.supported.contains(it) || self.mandatory.contains(it))
            && self.mandatory.is_subset(features)
    }

    fn parse(line: &str, own_system: &str) -> Result<Self> {
        let columns: Vec<_> = line.split_ascii_whitespace().collect();
        let column = |index: usize| columns.get(index).copied().filter(|&text| text != "-");
        let set =
            |text: &str| text.split(',').filter(|it| !it.is_empty()).map(str::to_owned).collect();
        let Some(address) = column(0) else { bail!("it has no address") };
        let word = address.split('?').next().unwrap_or(address);
        let is_store =
            address.contains('/') || ["auto", "daemon", "embedded", "local"].contains(&word);
        let mut uri: StoreUri =
            if is_store { address.parse() } else { format!("ssh-ng://{address}").parse() }?;
        if !["auto", "embedded", "local", "ssh", "ssh-ng", "unix"].contains(&uri.scheme.as_str()) {
            bail!("a builder is a store on this machine, or is reached over ssh-ng:// or ssh://");
        }
        for (index, key) in [(2, "ssh-key"), (7, "base64-ssh-public-host-key")] {
            let value = column(index).filter(|_| uri.scheme.starts_with("ssh"));
            uri.params.extend(value.map(|value| (key.to_owned(), value.to_owned())));
        }
        let speed: f64 = number(column(4), "the speed factor")?;
        if !(speed >= 0.0 && speed.is_finite()) {
            bail!("the speed factor must not be negative");
        }
        Ok(Self {
            uri,
            systems: set(column(1).unwrap_or(own_system)),
            slots: number(column(3), "the number of jobs")?,
            speed: if speed == 0.0 { 1.0 } else { speed },
            supported: set(column(5).unwrap_or_default()),
            mandatory: set(column(6).unwrap_or_default()),
        })
    }
}

fn number<T: FromStr>(column: Option<&str>, what: &str) -> Result<T> {
    let text = column.unwrap_or("1");
    text.parse().map_err(|_| Error::new(format!("'{text}' will not do for {what}")))
}

/// Each machine, or what is wrong with its line.
pub(super) fn parse(text: &str, own_system: &str) -> Vec<Result<Machine>> {
    let mut machines = Vec::new();
    parse_into(&mut machines, text, own_system, &[]);
    machines
}

/// `files` are those being read, the outermost first.
fn parse_into(machines: &mut Vec<Result<Machine>>, text: &str, own_system: &str, files: &[&Path]) {
    let code = text.lines().map(|line| line.split_once('#').map_or(line, |(code, _comment)| code));
    for line in code.flat_map(|line| line.split(';')).map(str::trim).filter(|it| !it.is_empty()) {
        let bad = |error: Error| error.context(format!("bad builder '{line}'"));
        match line.strip_prefix('@').map(|file| Path::new(file.trim())) {
            None => machines.push(Machine::parse(line, own_system).map_err(bad)),
            Some(file) if files.contains(&file) => {
                machines.push(Err(bad(Error::new("the file names itself"))));
            }
            Some(file) => match std::fs::read(file) {
                Ok(text) => {
                    let files = [files, &[file]].concat();
                    parse_into(machines, &String::from_utf8_lossy(&text), own_system, &files);
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => machines.push(Err(bad(error.into()))),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_defaults_comments_and_files() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            "# none; here\r\nssh-ng://b?compress=true x,y /key 4 2.5 f,g h SE9TVA==",
        )
        .unwrap();
        let text = format!("me@a - - 2 ; @{}\n@/no/such/file", file.path().display());
        let [Ok(a), Ok(b)] = &parse(&text, "own")[..] else { panic!("not two machines") };
        assert_eq!((a.uri.to_string().as_str(), a.slots, a.speed), ("ssh-ng://me@a", 2, 1.0));
        assert_eq!((b.uri.param("ssh-key"), b.uri.params.len(), b.speed), (Some("/key"), 3, 2.5));

        let features = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        assert!(a.accepts("own", &features(&[])) && b.accepts("y", &features(&["f", "h"])));
        assert!(!a.accepts("x", &features(&[])) && !a.accepts("own", &features(&["f"])));
        assert!(!b.accepts("y", &features(&["f"])), "a mandatory feature is not asked for");
    }

    #[test]
    fn mistakes_are_named() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let itself = format!("@{}", file.path().display());
        std::fs::write(&file, &itself).unwrap();
        for (text, complaint) in [
            ("- x", "no address"),
            ("a x - many", "number of jobs"),
            ("a x - 1 -1", "speed factor"),
            ("a x - 1 NaN", "speed factor"),
            ("https://a", "ssh-ng://"),
            (&itself, "itself"),
        ] {
            let [Err(error), Ok(_)] = &parse(&format!("{text}; good"), "own")[..] else {
                panic!("'{text}' does not cost just itself")
            };
            assert!(error.to_string().contains(complaint), "{text}");
        }
    }
}
