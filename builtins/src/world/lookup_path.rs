//! The entries of the lookup path, which `<name>` searches.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use bstr::ByteSlice;
use nix_exec_base::settings::Settings;
use nix_exec_evaluator::{Error, ErrorKind, Result};

use super::{Access, IntoEval, Link, Machine, ThisMachine, World};

pub(crate) struct LookupEntry {
    pub prefix: Vec<u8>,
    /// A path or a URL.
    pub place: Vec<u8>,
}

impl LookupEntry {
    fn parse(text: &[u8]) -> Self {
        let (prefix, place) = text.split_once_str("=").unwrap_or((b"", text));
        Self { prefix: prefix.into(), place: place.into() }
    }
}

impl World {
    pub fn lookup_path(&self) -> Result<Vec<LookupEntry>> {
        if self.hides(Access::LookupPath)? {
            return Ok(Vec::new());
        }
        let machine = &*self.admit(Access::LookupPath)?.machine;
        let mut entries = chosen(machine, &self.lookup_path, self.settings());
        if !self.hides(Access::Channels)? {
            let machine = &*self.admit(Access::Channels)?.machine;
            entries.extend(channels(machine, self.settings()).into_eval()?);
        }
        Ok(entries)
    }

    /// The error for a `<name>` that is nowhere.
    pub fn not_in_lookup_path(&self, name: &[u8]) -> Error {
        let name = name.as_bstr();
        let message = match self.hides(Access::LookupPath) {
            Ok(true) => format!(
                "cannot look up '<{name}>' in pure evaluation mode (use '--impure' to override)"
            ),
            _ => format!(
                "file '{name}' was not found in the Nix search path (add it using $NIX_PATH or -I)"
            ),
        };
        Error::new(ErrorKind::Thrown, message)
    }
}

/// `-I`, then `NIX_PATH` or the `nix-path` setting.
fn chosen(machine: &dyn Machine, arguments: &[OsString], settings: &Settings) -> Vec<LookupEntry> {
    let mut entries: Vec<_> =
        arguments.iter().map(|text| LookupEntry::parse(text.as_bytes())).collect();

    // The setting replaces the variable, unless it only adds to it.
    const VARIABLE: &[u8] = b"\0";
    for word in settings.nix_path(OsStr::from_bytes(VARIABLE)) {
        match word.as_bytes() {
            VARIABLE => entries.extend(split_variable(
                machine.variable("NIX_PATH".as_ref()).unwrap_or_default().as_bytes(),
            )),
            word => entries.push(LookupEntry::parse(word)),
        }
    }
    entries
}

/// The entries that come after those.
fn channels(machine: &dyn Machine, settings: &Settings) -> nix_exec_base::Result<Vec<LookupEntry>> {
    let folder_in = |name: &str| {
        machine.variable(name.as_ref()).filter(|value| !value.is_empty()).map(PathBuf::from)
    };
    let own = match settings.use_xdg_base_directories()? {
        true => folder_in("XDG_STATE_HOME")
            .filter(|state| state.is_absolute())
            .or_else(|| Some(machine.home()?.join(".local/state")))
            .map(|state| state.join("nix/defexpr/channels")),
        false => machine.home().map(|home| home.join(".nix-defexpr/channels")),
    };
    let state = folder_in("NIX_STATE_DIR").unwrap_or_else(|| "/nix/var/nix".into());
    let roots = state.join("profiles/per-user/root/channels");
    let channels = [("", own.unwrap_or_default()), ("nixpkgs", roots.join("nixpkgs")), ("", roots)];
    let entry = |(prefix, place): (&str, PathBuf)| LookupEntry {
        prefix: prefix.into(),
        place: place.into_os_string().into_vec(),
    };
    let exists = |(_, place): &(_, PathBuf)| machine.file_type(place, Link::Follow).is_ok();
    Ok(channels.into_iter().filter(exists).map(entry).collect())
}

/// Somewhere that `<name>` may be.
pub enum Place {
    /// A file or folder, if it exists.
    Path(Vec<u8>),
    /// In the archive at this URL.
    Url(Vec<u8>),
}

/// Where `<name>` would be looked for, in order, for a `name` without slashes.
pub(crate) fn places_of(
    arguments: &[OsString],
    settings: &Settings,
    name: &[u8],
) -> nix_exec_base::Result<Vec<Place>> {
    let entries = chosen(&ThisMachine, arguments, settings).into_iter();
    let entries = entries.chain(channels(&ThisMachine, settings)?);
    let place = |LookupEntry { prefix, place }| match () {
        () if !prefix.is_empty() && prefix != name => None,
        () if is_url(&place) => Some(Place::Url(place)),
        () if prefix.is_empty() => Some(Place::Path([&place, &b"/"[..], name].concat())),
        () => Some(Place::Path(place)),
    };
    Ok(entries.filter_map(place).collect())
}

/// Splits at colons, but not at those after a URL's scheme and before its port.
fn split_variable(mut text: &[u8]) -> Vec<LookupEntry> {
    let mut entries = Vec::new();
    while !text.is_empty() {
        let colon = |from: usize| text[from..].find_byte(b':').map_or(text.len(), |at| from + at);
        let mut end = colon(0);
        if end < text.len() && is_url(&text[text[..end].rfind_byte(b'=').map_or(0, |at| at + 1)..])
        {
            let scheme_end = end;
            end = colon(end + 1);
            let is_host = text[scheme_end..end]
                .strip_prefix(b"://")
                .is_some_and(|host| !host.contains(&b'/'));
            let port = text[end..].strip_prefix(b":").and_then(|rest| rest.split_str("/").next());
            if is_host
                && port.is_some_and(|port| !port.is_empty() && port.iter().all(u8::is_ascii_digit))
            {
                end = colon(end + 1);
            }
        }
        entries.push(LookupEntry::parse(&text[..end]));
        text = text.get(end + 1..).unwrap_or_default();
    }
    entries
}

pub(crate) fn is_url(text: &[u8]) -> bool {
    let schemes =
        ["channel:", "flake:", "http://", "https://", "file://", "git://", "s3://", "ssh://"];
    schemes.iter().any(|scheme| text.starts_with_str(scheme))
}
