//! Putting files and text into the store.

use std::cell::RefCell;

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Builtin, Context, ContextBuilder, Error, Evaluator, Path, Result, Str, Value,
};
use nix_exec_store::{CaMethod, ContentAddress, Hash, HashAlgo, StorePathSet, Text};
use rustc_hash::FxHashMap;

use super::{files, hashes};
use crate::pure::arguments::{only, optional, text};
use crate::pure::strings::base_name;
use crate::world::{ContextElement, Filter, IntoEval, Link, Tree, World};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("toFile", |ev, name, contents| {
        let (name, contents, world) = (text(ev, name)?, ev.force_string(contents)?, World::of(ev));
        let references = world.contexts.of(contents.context()).map(|element| match element {
            ContextElement::Path(path) => Ok(path),
            element => Err(Error::other(format!(
                "files created by builtins.toFile may not reference derivations, but {name} references {element}"
            ))),
        });
        let references = references.collect::<Result<StorePathSet>>()?;
        let file = Text::new(world.dir()?, &name, contents.to_vec(), references).into_eval()?;
        let path = file.path.clone();
        world.add_text(file)?;
        world.path_string(ev, path).map(Value::from)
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
        let ((path, context), world) = (ev.coerce_to_path(path)?, World::of(ev));
        let (path, object) = world.store_path_at(ev, &path)?;
        let mut both = ContextBuilder::default();
        both.add(context);
        both.add(world.contexts.context(ContextElement::Path(object)));
        Ok(ev.string_with(&path, both.finish(ev)).into())
    }),
];

/// The store path of each path that was used as a string. The strings are kept alive for good.
#[derive(Default)]
struct Copied(RefCell<FxHashMap<Box<[u8]>, Str>>);

/// Has each path copied anew when it is next used as a string.
pub(crate) fn forget(ev: &Evaluator) {
    ev.local::<Copied>().0.take();
}

pub(crate) fn copy_to_store(ev: &Evaluator, path: Path) -> Result<Str> {
    let Copied(copied) = ev.local();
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
        let world = World::of(ev);
        let name = name.unwrap_or_else(|| base_name(&path).to_str_lossy().into());
        let path = ev.path(world.realise(ev, context)?.apply(&*path));
        let expected = expected.map(|hash| {
            world.dir()?.fixed_path(&name, &ContentAddress { method, hash }).into_eval()
        });
        let expected = expected.transpose()?;
        if let Some(expected) = &expected
            && world.keep_if_valid(expected)?
        {
            return world.path_string(ev, expected.clone());
        }

        let mut ask = filter.map(|filter| {
            move |entry: &[u8], kind| {
                ev.force_bool(
                    ev.call(filter, &[ev.string(entry), ev.string(files::type_name(kind))])?,
                )
            }
        });
        let filter = ask.as_mut().map(|ask| ask as Filter);
        let (added, address) = world.add_tree(Tree { path, last, name: &name, method, filter })?;
        if expected.is_some_and(|expected| expected != added) {
            let message =
                format!("store path mismatch in (possibly filtered) path added from '{path}'");
            return Err(
                Error::other(message).with_hint(format!("its hash is '{}'", address.hash.to_sri()))
            );
        }
        world.path_string(ev, added)
    }
}
