//! The lookup path: what `<name>` means.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use nix_exec_evaluator::{Builtin, Coercion, Evaluator, Path, Result, Symbol, Value};
use rustc_hash::FxHashMap;

use super::fetch::url;
use crate::world::{Asker, Link, LookupEntry, World, is_url, shipped};

pub(crate) static BUILTINS: &[Builtin] = &[Builtin::binary("findFile", |ev, entries, name| {
    let mut parsed = Vec::new();
    for entry in ev.force_list(entries)?.iter() {
        let entry = ev.force_attrs(entry)?;
        let prefix =
            entry.get(Symbol::PREFIX).map(|prefix| ev.force_plain_string(prefix)).transpose()?;
        let place = ev.coerce(ev.select(entry, Symbol::PATH)?, Coercion::IN_PLACE)?;
        let place = World::of(ev).realise(ev, place.context())?.apply(&*place);
        parsed.push(LookupEntry { prefix: prefix.as_deref().unwrap_or_default().to_vec(), place });
    }
    search(ev, &parsed, &ev.force_plain_string(name)?).map(Value::from)
})];

/// The folder that each entry's place stands for, if it is there.
#[derive(Default)]
struct Folders(RefCell<FxHashMap<Vec<u8>, Option<Vec<u8>>>>);

/// `builtins.nixPath`.
pub(crate) fn nix_path(ev: &Evaluator) -> Result<Value> {
    let set = |entry: LookupEntry| {
        ev.attrs([("prefix", ev.string(entry.prefix)), ("path", ev.string(entry.place))])
    };
    Ok(ev.list_of(World::of(ev).lookup_path()?.into_iter().map(set)))
}

/// The path that `<name>` means.
pub fn find_file(ev: &Evaluator, name: &[u8]) -> Result<Path> {
    search(ev, &World::of(ev).lookup_path()?, name)
}

/// The path that a command line's FILE means: a path, `<name>`, or the URL of an archive.
pub fn resolve_argument(ev: &Evaluator, argument: &OsStr) -> Result<Path> {
    match argument.as_bytes() {
        [b'<', name @ .., b'>'] => find_file(ev, name),
        url if is_url(url) => Ok(ev.path(url::archive(ev, url, Asker::User)??)),
        path => Ok(ev.path(World::of(ev).absolute(path)?)),
    }
}

fn search(ev: &Evaluator, entries: &[LookupEntry], name: &[u8]) -> Result<Path> {
    for LookupEntry { prefix, place } in entries {
        let rest = name.strip_prefix(&prefix[..]);
        if let Some(rest) =
            rest.filter(|rest| prefix.is_empty() || rest.first().is_none_or(|&next| next == b'/'))
            && let Some(folder) = folder(ev, place)?
            && let Some(found) = existing(ev, &[folder, Path::normalize(rest)].concat())?
        {
            return Ok(ev.path(found));
        }
    }
    let shipped = shipped::look_up(name).map(|path| ev.path(path));
    shipped.ok_or_else(|| World::of(ev).not_in_lookup_path(name))
}

/// `path` without its symbolic links, if there is such a file.
fn existing(ev: &Evaluator, path: &[u8]) -> Result<Option<Vec<u8>>> {
    let world = World::of(ev);
    let resolved = world.resolve(&Path::normalize(path), Link::Follow)?;
    Ok(world.file_type(&resolved, Link::Follow)?.is_ok().then_some(resolved))
}

fn folder(ev: &Evaluator, place: &[u8]) -> Result<Option<Vec<u8>>> {
    let world = World::of(ev);
    if let Some(known) = ev.local::<Folders>().0.borrow().get(place) {
        return Ok(known.clone());
    }
    let folder = match is_url(place) {
        true => url::lookup_path_entry(ev, place)?,
        false => existing(ev, &world.absolute(place)?)?,
    };
    if folder.is_none() && !is_url(place) {
        let place = place.as_bstr();
        world.warn(format_args!("Nix search path entry '{place}' does not exist, ignoring"));
    }
    ev.local::<Folders>().0.borrow_mut().insert(place.to_vec(), folder.clone());
    Ok(folder)
}
