//! Reading files during evaluation.

use std::io::ErrorKind;

use bstr::ByteSlice;
use nix_exec_evaluator::{Builtin, ContextBuilder, Error, Evaluator, Path, Result, Value};
use nix_exec_store::nar::FileType;

use crate::pure::attrs::data_name;
use crate::pure::encoding::utf16_hint;
use crate::world::{ContextElement, Link, SystemResult, World, is_absence, must_exist};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("readFile", |ev, path| {
        let (path, world) = (realised_path(ev, path)?, World::of(ev));
        let contents = world.read(&path, Link::Follow, u64::MAX)?;
        let is_folder =
            contents.as_ref().is_err_and(|error| error.kind() == ErrorKind::IsADirectory);
        let doing = if is_folder { "reading file" } else { "opening file" };
        let contents = contents.evaluating(doing, path.as_std())?;
        if contents.contains(&0) {
            let message =
                format!("the contents of the file '{path}' cannot be represented as a Nix string");
            return Err(Error::other(message).with_hint(utf16_hint(&contents)));
        }
        // The text depends on those references of its store path that it mentions.
        let mut context = ContextBuilder::default();
        if let Some((object, _)) = world.split_store_path(&path)? {
            let references = world.references(&object)?.into_iter();
            for reference in references.filter(|it| contents.contains_str(it.hash_part())) {
                context.add(world.contexts.context(ContextElement::Path(reference)));
            }
        }
        Ok(ev.string_with(&contents, context.finish(ev)).into())
    }),
    Builtin::unary("readDir", |ev, path| {
        let path = realised_path(ev, path)?;
        let entries =
            World::of(ev).read_dir(&path)?.evaluating("opening directory", path.as_std())?;
        Ok(listing(ev, entries.into_iter().map(|(name, kind)| (name, type_name(kind)))))
    }),
    Builtin::unary("readFileType", |ev, path| {
        let path = realised_path(ev, path)?;
        Ok(ev.string(type_name(must_exist(World::of(ev).file_type(&path, Link::Keep)?, path)?)))
    }),
    Builtin::unary("pathExists", |ev, path| {
        let is_folder = |text: &[u8]| text.ends_with(b"/") || text.ends_with(b"/.");
        let wants_folder = ev.force(path)?.as_string().is_some_and(|text| is_folder(&text));
        let (path, last) =
            (realised_path(ev, path)?, if wants_folder { Link::Follow } else { Link::Keep });
        match World::of(ev).probe(&path, last)? {
            Err(error) if is_absence(&error) => Ok(Value::FALSE),
            found => {
                let kind = found.evaluating("getting status of", path.as_std())?;
                Ok((!wants_folder || kind == FileType::Directory).into())
            }
        }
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
    Ok(ev.path(World::of(ev).realise(ev, context)?.apply(&*path)))
}

/// The entries of a folder as `readDir` gives them.
pub(crate) fn listing(
    ev: &Evaluator,
    entries: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) -> Value {
    let mut set = ev.attrs_builder();
    for (name, kind) in entries {
        set.insert(data_name(ev, name), ev.name(ev.intern(kind)).into());
    }
    set.finish(ev)
}

pub(crate) fn type_name(kind: FileType) -> &'static str {
    match kind {
        FileType::Regular => "regular",
        FileType::Directory => "directory",
        FileType::Symlink => "symlink",
        FileType::Unknown => "unknown",
    }
}
