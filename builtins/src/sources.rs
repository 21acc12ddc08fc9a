//! Putting files and text into the store.

use std::cell::RefCell;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Builtin, Context, ContextBuilder, Error, Evaluator, Path, Result, Str, Value,
};
use nix_exec_store::{
    CaMethod, ContentAddress, Hash, HashAlgo, StorePath, StorePathSet, Target, Text,
};
use rustc_hash::FxHashMap;

use crate::arguments::{only, optional, text};
use crate::errors::StoreResult;
use crate::locate::Link;
use crate::needs::Need;
use crate::strings::base_name;
use crate::{Session, files, hashes};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("toFile", |ev, name, contents| {
        let (name, contents, session) =
            (text(ev, name)?, ev.force_string(contents)?, Session::of(ev));
        let references = session.needs.of(contents.context()).map(|need| match need {
            Need::Path(path) => Ok(path),
            need => Err(Error::other(format!(
                "files created by builtins.toFile may not reference derivations, but {name} references {need}"
            ))),
        });
        let references = references.collect::<Result<StorePathSet>>()?;
        let file = Text::new(session.dir()?, &name, contents.to_vec(), references).evaluated()?;
        let path = file.path.clone();
        session.store.add_text(file).evaluated()?;
        session.path_string(ev, path).map(Value::from)
    }),
    Builtin::binary("filterSource", |ev, filter, path| {
        let (path, context) = ev.coerce_to_path(path)?;
        Source { filter: Some(ev.force_function(filter)?), context, ..Source::new(path) }
            .add(ev)
            .map(Value::from)
    }),
    Builtin::unary("path", |ev, arguments| {
        let arguments = ev.force_attrs(arguments)?;
        only(ev, arguments, &["path", "name", "filter", "recursive", "sha256"], "builtins.path")?;
        let name =
            optional(ev, arguments, "name", |name| text(ev, name))?.filter(|name| !name.is_empty());
        let (path, context) = optional(ev, arguments, "path", |path| ev.coerce_to_path(path))?
            .ok_or_else(|| {
                Error::other(
                    "missing required 'path' attribute in the first argument to 'builtins.path'",
                )
            })?;
        let filter = optional(ev, arguments, "filter", |filter| ev.force_function(filter))?;
        let is_flat =
            optional(ev, arguments, "recursive", |flag| ev.force_bool(flag))? == Some(false);
        let expected = optional(ev, arguments, "sha256", |hash| {
            hashes::expected(ev, &text(ev, hash)?, Some(HashAlgo::Sha256))
        })?;
        let method = if is_flat { CaMethod::Flat } else { CaMethod::Nar };
        Source { name, filter, method, expected, context, ..Source::new(path) }
            .add(ev)
            .map(Value::from)
    }),
    Builtin::unary("storePath", |ev, path| {
        let ((path, context), session) = (ev.coerce_to_path(path)?, Session::of(ev));
        let is_whole = session.dir()?.parse(&*path).is_ok();
        let path = if is_whole { path.to_vec() } else { session.resolve(&path, Link::Follow)? };
        let Some((object, _)) = session.split_store_path(&path)? else {
            return Err(Error::other(format!("path '{}' is not in the Nix store", path.as_bstr())));
        };
        ensure_valid(ev, &object)?;
        let mut both = ContextBuilder::default();
        both.add(context);
        both.add(session.needs.context(Need::Path(object)));
        Ok(ev.string_with(&path, both.finish(ev)).into())
    }),
];

/// Makes sure that a path is in the store, by substituting it if need be.
pub(crate) fn ensure_valid(ev: &Evaluator, path: &StorePath) -> Result<()> {
    let session = Session::of(ev);
    if session.store.is_read_only() {
        return Ok(());
    }
    let store = session.store.store().evaluated()?.clone();
    store.add_temp_roots(&[path.clone()].into()).evaluated()?;
    if store.is_valid(path).evaluated()? {
        return Ok(());
    }
    let target = Target::Path(path.clone());
    session.blocking(ev, move |cancel| store.realise(&[target], cancel).map(drop).evaluated())
}

/// The store path of each path that was used as a string. The strings are kept alive for good.
#[derive(Default)]
pub(crate) struct Copied(RefCell<FxHashMap<Box<[u8]>, Str>>);

pub(crate) fn copy_to_store(ev: &Evaluator, path: Path) -> Result<Str> {
    let Copied(copied) = &Session::of(ev).sources;
    if let Some(&string) = copied.borrow().get(&*path) {
        return Ok(string);
    }
    if path.ends_with(b".drv") {
        return Err(Error::other("file names are not allowed to end in '.drv'"));
    }
    let string = Source { last: Link::Keep, ..Source::new(path) }.add(ev)?;
    ev.keep(string.into());
    copied.borrow_mut().insert((*path).into(), string);
    Ok(string)
}

/// A file or a tree to be added.
struct Source {
    path: Path,
    context: Context,
    last: Link,
    name: Option<String>,
    filter: Option<Value>,
    method: CaMethod,
    expected: Option<Hash>,
}

/// Lets a filter's error pass through the store's code.
struct Failed(Error);

impl From<nix_exec_store::Error> for Failed {
    fn from(error: nix_exec_store::Error) -> Self {
        Self(Error::other(error.to_string()))
    }
}

impl Source {
    fn new(path: Path) -> Self {
        let (name, filter, expected) = Default::default();
        Self {
            path,
            context: Context::EMPTY,
            last: Link::Follow,
            name,
            filter,
            method: CaMethod::Nar,
            expected,
        }
    }

    fn add(self, ev: &Evaluator) -> Result<Str> {
        let Self { path, context, last, name, filter, method, expected } = self;
        let session = Session::of(ev);
        let name = name.unwrap_or_else(|| base_name(&path).to_str_lossy().into());
        let path = ev.path(session.realise(ev, context)?.apply(&*path));
        let expected = expected.map(|hash| {
            session.dir()?.fixed_path(&name, &ContentAddress { method, hash }).evaluated()
        });
        let expected = expected.transpose()?;
        if let Some(expected) = &expected {
            let store = session.store.store().evaluated()?;
            store.add_temp_roots(&[expected.clone()].into()).evaluated()?;
            if store.is_valid(expected).evaluated()? {
                return session.path_string(ev, expected.clone());
            }
        }

        // A filter is told of paths without their symbolic links, and by their names in the store.
        let named = if filter.is_some() { session.resolve(&path, last)? } else { path.to_vec() };
        let found = session.access(&named, last, |real| match last {
            Link::Follow => real.canonicalize(),
            Link::Keep => real.symlink_metadata().map(|_| real.to_owned()),
        })?;
        let real = files::must_exist(found, path)?;
        let mut ask = |entry: &std::path::Path, kind| {
            let below = entry.strip_prefix(&real).unwrap_or(entry).as_os_str().as_bytes();
            let entry = ev.string(Path::normalize(&[&named, &b"/"[..], below].concat()));
            let answer =
                ev.call(filter.unwrap_or(Value::NULL), &[entry, files::type_name(ev, kind)]);
            answer.and_then(|answer| ev.force_bool(answer)).map_err(Failed)
        };
        let added =
            session.store.add_source(&name, &real, method, filter.is_some().then_some(&mut ask));
        let (added, address) = added
            .map_err(|Failed(error)| error.with_context(format!("while adding path '{path}'")))?;
        if expected.is_some_and(|expected| expected != added) {
            let message =
                format!("store path mismatch in (possibly filtered) path added from '{path}'");
            return Err(
                Error::other(message).with_hint(format!("its hash is '{}'", address.hash.to_sri()))
            );
        }
        session.path_string(ev, added)
    }
}
