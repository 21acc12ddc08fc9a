//! `fetchurl`, `fetchTarball`, and URLs in the lookup path.

use bstr::ByteSlice;
use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use nix_exec_fetchers::{Download, FlakeRef, Input};
use nix_exec_store::http::redact;
use nix_exec_store::{HashAlgo, StorePath};

use crate::arguments::{only, optional, text};
use crate::errors::StoreResult;
use crate::{Session, hashes};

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
    let session = Session::of(ev);
    let path = session.fetch(ev, move |fetcher, store| {
        fetcher.download(store, Download { url: &url, name: &name, unpack, hash })
    })?;
    session.path_string(ev, path.evaluated()?).map(Value::from)
}

/// The store path of an unpacked archive, or of `flake:REFERENCE`. The outer error is an
/// interruption.
pub(crate) fn archive(ev: &Evaluator, url: &[u8]) -> Result<nix_exec_store::Result<Vec<u8>>> {
    let url = url.to_str_lossy().into_owned();
    let config = Session::of(ev).config().clone();
    Session::of(ev).fetch(ev, move |fetcher, store| {
        let path = match url.strip_prefix("flake:") {
            Some(reference) => {
                let input = Input::from(FlakeRef::parse(reference.as_bytes())?);
                fetcher.fetch(store, &input.resolve_under(&config)?)?.path
            }
            None => fetcher.download(
                store,
                Download { url: &url, name: "source", unpack: true, hash: None },
            )?,
        };
        Ok(store.dir().print(&path).into())
    })
}

/// Like a folder that does not exist, an archive that cannot be had is passed over with a warning.
pub(crate) fn lookup_path_entry(ev: &Evaluator, url: &[u8]) -> Result<Option<Vec<u8>>> {
    let warn = |error: &nix_exec_store::Error| {
        let (url, log) = (redact(&url.to_str_lossy()), &Session::of(ev).config().log);
        log.warn(format!("Nix search path entry '{url}' cannot be downloaded, ignoring ({error})"));
    };
    Ok(archive(ev, url)?.inspect_err(warn).ok())
}
