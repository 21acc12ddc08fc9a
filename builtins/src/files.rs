//! Reading files during evaluation.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use nix_exec_evaluator::{Builtin, ContextBuilder, Error, Evaluator, Path, Result, Value};

use crate::attrs::data_name;
use crate::errors::{StoreResult, SystemResult};
use crate::locate::Link;
use crate::needs::Need;
use crate::{Session, shipped};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("readFile", |ev, path| {
        let (path, session) = (realised_path(ev, path)?, Session::of(ev));
        let mut contents = shipped::text(&path).unwrap_or_default().as_bytes().to_vec();
        if contents.is_empty() {
            open(ev, path)?.read_to_end(&mut contents).evaluating("reading file", path.as_std())?;
        }
        if contents.contains(&0) {
            let message =
                format!("the contents of the file '{path}' cannot be represented as a Nix string");
            return Err(Error::other(message).with_hint(utf16_hint(&contents)));
        }
        // The text depends on those references of its store path that it mentions.
        let mut context = ContextBuilder::default();
        if let Some((object, _)) = session.split_store_path(&path)?
            && let Some(info) =
                session.store.store().and_then(|store| store.path_info(&object)).evaluated()?
        {
            for reference in
                info.references.into_iter().filter(|it| contents.contains_str(it.hash_part()))
            {
                context.add(session.needs.context(Need::Path(reference)));
            }
        }
        Ok(ev.string_with(&contents, context.finish(ev)).into())
    }),
    Builtin::unary("readDir", |ev, path| {
        let path = realised_path(ev, path)?;
        let entries = Session::of(ev).access(&path, Link::Follow, |real| read_dir(ev, real))?;
        entries.evaluating("opening directory", path.as_std())
    }),
    Builtin::unary("readFileType", |ev, path| {
        let path = realised_path(ev, path)?;
        let status = Session::of(ev).access(&path, Link::Keep, |real| real.symlink_metadata())?;
        Ok(type_name(ev, must_exist(status, path)?.file_type()))
    }),
    Builtin::unary("pathExists", |ev, path| {
        let is_folder = |text: &[u8]| text.ends_with(b"/") || text.ends_with(b"/.");
        let wants_folder = ev.force(path)?.as_string().is_some_and(|text| is_folder(&text));
        let (path, session) = (realised_path(ev, path)?, Session::of(ev));
        let found = match wants_folder {
            true => session.access(&path, Link::Follow, |real| Ok(real.metadata()?.is_dir()))?,
            false => {
                session.access(&path, Link::Keep, |real| real.symlink_metadata().and(Ok(true)))?
            }
        };
        let found = found.or_else(|error| {
            if is_absence(&error) { Ok(shipped::text(&path).is_some()) } else { Err(error) }
        });
        found.map(Value::from).evaluating("getting status of", path.as_std())
    }),
    Builtin::unary("toPath", |ev, path| {
        let (path, context) = ev.coerce_to_path(path)?;
        Ok(ev.string_with(&path, context).into())
    }),
];

/// The path that a value names, once what it depends on has been built.
pub(crate) fn realised_path(ev: &Evaluator, value: Value) -> Result<Path> {
    let (path, context) = ev.coerce_to_path(value)?;
    if context.is_empty() {
        return Ok(path);
    }
    Ok(ev.path(Session::of(ev).realise(ev, context)?.apply(&*path)))
}

pub(crate) fn open(ev: &Evaluator, path: Path) -> Result<File> {
    Session::of(ev)
        .access(&path, Link::Follow, |real| File::open(real))?
        .evaluating("opening file", path.as_std())
}

pub(crate) fn is_absence(error: &std::io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

pub(crate) fn must_exist<T>(result: std::io::Result<T>, path: Path) -> Result<T> {
    match result {
        Err(error) if is_absence(&error) => {
            Err(Error::other(format!("path '{path}' does not exist")))
        }
        result => result.evaluating("opening", path.as_std()),
    }
}

/// Says so if the null bytes in a text are those of UTF-16.
pub(crate) fn utf16_hint(text: &[u8]) -> Option<String> {
    let looks_wide = matches!(
        text,
        [0xff, 0xfe, ..]
            | [0xfe, 0xff, ..]
            | [1..=127, 0, 1..=127, 0, ..]
            | [0, 1..=127, 0, 1..=127, ..]
    );
    looks_wide.then(|| "it seems to be in UTF-16; save it as UTF-8".into())
}

/// Says where a text that must be UTF-8 is not.
pub(crate) fn encoding_hint(text: &[u8]) -> Option<String> {
    let valid = str::from_utf8(text).err()?.valid_up_to();
    let line = 1 + text[..valid].iter().filter(|&&byte| byte == b'\n').count();
    let byte = text[valid];
    Some(format!(
        "line {line} has the byte {byte:#04x}, which is not UTF-8; save the file as UTF-8"
    ))
}

/// The entries of a folder, each with its type.
pub(crate) fn read_dir(ev: &Evaluator, folder: &std::path::Path) -> std::io::Result<Value> {
    let mut set = ev.attrs_builder();
    for entry in folder.read_dir()? {
        let entry = entry?;
        set.insert(data_name(ev, entry.file_name().as_bytes()), type_name(ev, entry.file_type()?));
    }
    Ok(set.finish(ev))
}

pub(crate) fn type_name(ev: &Evaluator, kind: impl Into<nix_exec_store::nar::FileType>) -> Value {
    use nix_exec_store::nar::FileType::*;
    let name = match kind.into() {
        Regular => "regular",
        Directory => "directory",
        Symlink => "symlink",
        Unknown => "unknown",
    };
    ev.name(ev.intern(name)).into()
}
