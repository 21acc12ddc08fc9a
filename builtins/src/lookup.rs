//! The lookup path: what `<name>` means.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Builtin, Coercion, Error, ErrorKind, Evaluator, Path, Result, Symbol, Value,
};
use nix_exec_store::settings::{Settings, state_dir, xdg_home};
use rustc_hash::FxHashMap;

use crate::errors::{StoreResult, SystemResult};
use crate::locate::{Link, os_path};
use crate::{Session, Setup, shipped};

pub(crate) static BUILTINS: &[Builtin] = &[Builtin::binary("findFile", |ev, entries, name| {
    let mut parsed = Vec::new();
    for entry in ev.force_list(entries)?.iter() {
        let entry = ev.force_attrs(entry)?;
        let prefix =
            entry.get(Symbol::PREFIX).map(|prefix| ev.force_plain_string(prefix)).transpose()?;
        let place = ev.coerce(ev.select(entry, Symbol::PATH)?, Coercion::IN_PLACE)?;
        let place = Session::of(ev).realise(ev, place.context())?.apply(&*place);
        parsed.push(Entry { prefix: prefix.as_deref().unwrap_or_default().to_vec(), place });
    }
    search(ev, &parsed, &ev.force_plain_string(name)?).map(Value::from)
})];

pub(crate) struct Lookup {
    from_arguments: Vec<OsString>,
    /// The folder that each entry's place stands for, if it is there.
    folders: RefCell<FxHashMap<Vec<u8>, Option<Vec<u8>>>>,
}

impl Lookup {
    pub fn new(from_arguments: Vec<OsString>) -> Self {
        Self { from_arguments, folders: RefCell::default() }
    }
}

struct Entry {
    prefix: Vec<u8>,
    /// A path or a URL.
    place: Vec<u8>,
}

impl Entry {
    fn parse(text: &[u8]) -> Self {
        let (prefix, place) = text.split_once_str("=").unwrap_or((b"", text));
        Self { prefix: prefix.into(), place: place.into() }
    }
}

/// `-I`, then `NIX_PATH` or the `nix-path` setting, then the channels.
fn entries(ev: &Evaluator) -> Result<Vec<Entry>> {
    let session = Session::of(ev);
    entries_of(&session.lookup.from_arguments, &session.config().settings).evaluated()
}

fn entries_of(arguments: &[OsString], settings: &Settings) -> nix_exec_store::Result<Vec<Entry>> {
    let mut entries: Vec<_> = arguments.iter().map(|text| Entry::parse(text.as_bytes())).collect();

    // The setting replaces the variable, unless it only adds to it.
    const VARIABLE: &[u8] = b"\0";
    for word in settings.paths("nix-path", &[OsStr::from_bytes(VARIABLE)]) {
        match word.as_bytes() {
            VARIABLE => entries.extend(split_variable(
                std::env::var_os("NIX_PATH").unwrap_or_default().as_bytes(),
            )),
            word => entries.push(Entry::parse(word)),
        }
    }

    let own = match settings.flag("use-xdg-base-directories", false)? {
        true => xdg_home("XDG_STATE_HOME", ".local/state")
            .ok()
            .map(|state| state.join("nix/defexpr/channels")),
        false => std::env::home_dir().map(|home| home.join(".nix-defexpr/channels")),
    };
    let roots = state_dir().join("profiles/per-user/root/channels");
    let channels = [("", own.unwrap_or_default()), ("nixpkgs", roots.join("nixpkgs")), ("", roots)];
    let entry = |(prefix, place): (&str, PathBuf)| Entry {
        prefix: prefix.into(),
        place: place.into_os_string().into_vec(),
    };
    entries.extend(channels.into_iter().filter(|(_, place)| place.exists()).map(entry));
    Ok(entries)
}

/// Somewhere that `<name>` may be.
pub enum Place {
    /// A file or folder, if it exists.
    Path(Vec<u8>),
    /// In the archive at this URL.
    Url(Vec<u8>),
}

/// Where `<name>` would be looked for, in order, for a `name` without slashes. It evaluates nothing.
pub fn places_of(setup: &Setup, name: &[u8]) -> nix_exec_store::Result<Vec<Place>> {
    let entries = entries_of(&setup.lookup_path, &setup.config.settings)?.into_iter();
    let place = |Entry { prefix, place }| match () {
        () if !prefix.is_empty() && prefix != name => None,
        () if is_url(&place) => Some(Place::Url(place)),
        () if prefix.is_empty() => Some(Place::Path([&place, &b"/"[..], name].concat())),
        () => Some(Place::Path(place)),
    };
    Ok(entries.filter_map(place).collect())
}

/// Splits at colons, but not at those after a URL's scheme and before its port.
fn split_variable(mut text: &[u8]) -> Vec<Entry> {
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
        entries.push(Entry::parse(&text[..end]));
        text = text.get(end + 1..).unwrap_or_default();
    }
    entries
}

pub(crate) fn is_url(text: &[u8]) -> bool {
    let schemes =
        ["channel:", "flake:", "http://", "https://", "file://", "git://", "s3://", "ssh://"];
    schemes.iter().any(|scheme| text.starts_with_str(scheme))
}

/// `builtins.nixPath`.
pub(crate) fn nix_path(ev: &Evaluator) -> Result<Value> {
    let set = |entry: Entry| {
        ev.attrs([("prefix", ev.string(entry.prefix)), ("path", ev.string(entry.place))])
    };
    Ok(ev.list_of(entries(ev)?.into_iter().map(set)))
}

/// The path that `<name>` means.
pub fn find_file(ev: &Evaluator, name: &[u8]) -> Result<Path> {
    search(ev, &entries(ev)?, name)
}

/// The path that a command line's FILE means: a path, `<name>`, or the URL of an archive.
pub fn resolve_argument(ev: &Evaluator, argument: &OsStr) -> Result<Path> {
    match argument.as_bytes() {
        [b'<', name @ .., b'>'] => find_file(ev, name),
        url if is_url(url) => Ok(ev.path(crate::fetch::url::archive(ev, url)?.evaluated()?)),
        path => Ok(ev.path(absolute(path)?)),
    }
}

pub(crate) fn absolute(path: &[u8]) -> Result<Vec<u8>> {
    if path.starts_with(b"/") {
        return Ok(path.to_vec());
    }
    let base =
        std::env::current_dir().evaluating("finding the working folder for", os_path(path))?;
    Ok([base.as_os_str().as_bytes(), b"/", path].concat())
}

fn search(ev: &Evaluator, entries: &[Entry], name: &[u8]) -> Result<Path> {
    for Entry { prefix, place } in entries {
        let rest = name.strip_prefix(&prefix[..]);
        if let Some(rest) =
            rest.filter(|rest| prefix.is_empty() || rest.first().is_none_or(|&next| next == b'/'))
            && let Some(folder) = folder(ev, place)?
            && let Some(found) = existing(ev, &[folder, Path::normalize(rest)].concat())?
        {
            return Ok(ev.path(found));
        }
    }
    shipped::look_up(name).map(|path| ev.path(path)).ok_or_else(|| {
        let name = name.as_bstr();
        let message = format!(
            "file '{name}' was not found in the Nix search path (add it using $NIX_PATH or -I)"
        );
        Error::new(ErrorKind::Thrown, message)
    })
}

/// `path` without its symbolic links, if there is such a file.
fn existing(ev: &Evaluator, path: &[u8]) -> Result<Option<Vec<u8>>> {
    let session = Session::of(ev);
    let resolved = session.resolve(&Path::normalize(path), Link::Follow)?;
    Ok(session.translate(&resolved)?.exists().then_some(resolved))
}

fn folder(ev: &Evaluator, place: &[u8]) -> Result<Option<Vec<u8>>> {
    let session = Session::of(ev);
    if let Some(known) = session.lookup.folders.borrow().get(place) {
        return Ok(known.clone());
    }
    let folder = match is_url(place) {
        true => crate::fetch::url::lookup_path_entry(ev, place)?,
        false => existing(ev, &absolute(place)?)?,
    };
    if folder.is_none() && !is_url(place) {
        let place = place.as_bstr();
        session
            .config()
            .log
            .warn(format_args!("Nix search path entry '{place}' does not exist, ignoring"));
    }
    session.lookup.folders.borrow_mut().insert(place.to_vec(), folder.clone());
    Ok(folder)
}
