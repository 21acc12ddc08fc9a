//! `fetchurl`, `fetchTarball`, and URLs in the lookup path.

use bstr::ByteSlice;
use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use nix_exec_fetchers::FlakeRef;
use nix_exec_store::{HashAlgo, StorePath};
use nix_exec_transfer::http::redact;

use crate::impure::hashes;
use crate::pure::arguments::{only, optional, text};
use crate::world::{Asker, World};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("fetchurl", |ev, argument| download(ev, argument, "fetchurl", false)),
    Builtin::unary("fetchTarball", |ev, argument| download(ev, argument, "fetchTarball", true))
        .global(),
];

fn download(ev: &Evaluator, argument: Value, function: &str, unpack: bool) -> Result<Value> {
    let set = ev.force(argument)?.as_attrs();
    let (url, name, hash) = match set {
        Some(set) => {
            only(ev, set, &["url", "name", "sha256"], function)?;
            let attribute = |name| optional(ev, set, name, |value| text(ev, value));
            let url = attribute("url")?.ok_or_else(|| Error::other("'url' argument required"))?;
            let hash = attribute("sha256")?
                .map(|hash| hashes::expected(ev, &hash, Some(HashAlgo::Sha256)));
            (url, attribute("name")?, hash.transpose()?)
        }
        None => (text(ev, argument)?, None, None),
    };
    let advice = match (&name, set) {
        (Some(_), _) => "change the value for the 'name' attribute passed to",
        (None, Some(_)) => "add a valid 'name' attribute to the argument for",
        (None, None) => "pass an attribute set with 'url' and 'name' attributes to",
    };
    let name = name.or(unpack.then(|| "source".into())).filter(|name| !name.is_empty());
    let name =
        name.unwrap_or_else(|| url.trim_end_matches('/').rsplit('/').next().unwrap_or("").into());
    if let Err(problem) = StorePath::check_name(name.as_bytes()) {
        return Err(Error::other(format!(
            "invalid store path name when fetching URL '{}': {problem}. Please {advice} '{function}', \
             so that it can create a valid store path.",
            redact(&url)
        )));
    }
    let world = World::of(ev);
    let path = world.download(ev, &url, &name, unpack, hash, Asker::Code)??;
    world.path_string(ev, path).map(Value::from)
}

/// The store path of an unpacked archive, or of `flake:REFERENCE`. The outer error is a refusal or
/// an interruption.
pub(crate) fn archive(ev: &Evaluator, url: &[u8], asker: Asker) -> Result<Result<Vec<u8>>> {
    let world = World::of(ev);
    let path = match url.strip_prefix(b"flake:").map(FlakeRef::parse) {
        Some(Ok(reference)) => match world.resolve_flake(ev, &reference, asker)? {
            Ok(found) => world.fetch_input(ev, found.input(), asker)?.map(|fetched| fetched.path),
            Err(error) => Err(error),
        },
        Some(Err(error)) => Err(Error::wrapping(error)),
        None => world.download(ev, &url.to_str_lossy(), "source", true, None, asker)?,
    };
    Ok(path.and_then(|path| Ok(world.dir()?.print(&path).into())))
}

/// Like a folder that does not exist, an archive that cannot be had is passed over with a warning.
pub(crate) fn lookup_path_entry(ev: &Evaluator, url: &[u8]) -> Result<Option<Vec<u8>>> {
    let warn = |error: &Error| {
        let url = redact(&url.to_str_lossy());
        World::of(ev).warn(format!(
            "Nix search path entry '{url}' cannot be downloaded, ignoring ({error})"
        ));
    };
    // Code can make up entries of its own for `findFile`.
    let is_set = World::of(ev).lookup_path()?.iter().any(|entry| entry.place == url);
    let asker = if is_set { Asker::User } else { Asker::Code };
    Ok(archive(ev, url, asker)?.inspect_err(warn).ok())
}
