//! Loading Nix files.

mod read;

use std::cell::{Cell, RefCell};

use nix_exec_evaluator::{Builtin, Evaluator, Origin, Path, Program, Result, Source, Value};
use nix_exec_store::Store;
use rustc_hash::FxHashMap;

use super::{derivation, files};
use crate::pure::encoding;
use crate::world::{World, shipped};
use read::read;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("import", |ev, path| {
        let path = files::realised_path(ev, path)?;
        import_derivation(ev, path)?.map_or_else(|| load_file(ev, path), Ok)
    })
    .strict()
    .global(),
    Builtin::binary("scopedImport", |ev, scope, path| {
        let path = files::realised_path(ev, path)?;
        import_derivation(ev, path)?.map_or_else(
            || {
                let scope = ev.force_attrs(scope)?;
                ev.load(read_source(ev, path)?, Some(scope))
            },
            Ok,
        )
    })
    .global(),
];

#[derive(Default)]
struct Imports {
    /// The value of each file so far, under every path that it was asked for by. Each is kept for good.
    values: RefCell<FxHashMap<Box<[u8]>, Value>>,
    has_warned_of_crlf: Cell<bool>,
}

/// A thunk for the value of the file, or of the folder's `default.nix`, at `path`.
pub fn load_file(ev: &Evaluator, path: Path) -> Result<Value> {
    let imports = &ev.local::<Imports>().values;
    let known = |path: &[u8]| imports.borrow().get(path).copied();
    if let Some(value) = known(&path) {
        return Ok(value);
    }
    let (found, text) = read(ev, path)?;
    let value = match known(&found) {
        Some(value) => value,
        None => ev.keep(ev.load(compile(ev, found, text)?, None)?),
    };
    imports.borrow_mut().extend([((*found).into(), value), ((*path).into(), value)]);
    Ok(value)
}

/// Has each file read anew when it is next imported.
pub(crate) fn forget(ev: &Evaluator) {
    ev.local::<Imports>().values.take();
}

/// The file that importing `path` would load.
pub fn read_source(ev: &Evaluator, path: Path) -> Result<Source> {
    let (found, text) = read(ev, path)?;
    compile(ev, found, text)
}

/// Text that messages call `«name»`, and whose relative paths count from the working folder.
pub fn text_source(ev: &Evaluator, name: &str, text: impl Into<Vec<u8>>) -> Result<Source> {
    let base = World::of(ev).working_folder()?;
    let (origin, text) = (Origin::text(name, base), encoding::decoded(text.into()));
    Ok(Source { origin, program: Program::compile(&text, ev.options().dialect), text })
}

/// A thunk for the value of an expression that was given on a command line.
pub fn parse_text(ev: &Evaluator, text: impl Into<Vec<u8>>) -> Result<Value> {
    ev.load(text_source(ev, "string", text)?, None)
}

fn compile(ev: &Evaluator, path: Path, text: Vec<u8>) -> Result<Source> {
    let (world, text) = (World::of(ev), encoding::decoded(text));
    let program = world.compile(&path, &text, ev.options().dialect);
    if let Some(offset) = program.as_ref().ok().and_then(|it| it.first_string_with_crlf(&text))
        && world.split_store_path(&path)?.is_none()
        && !ev.local::<Imports>().has_warned_of_crlf.replace(true)
    {
        let line = 1 + memchr::memchr_iter(b'\n', &text[..offset]).count();
        world.warn(format_args!(
            "the '' string at {path}:{line} has CRLF line ends, so as in Nix it keeps its carriage \
             returns and its indentation; save the file with LF line ends"
        ));
    }
    Ok(Source { origin: Origin::file(&*path), program, text })
}

/// The derivation at `path`, if that is a `.drv` file in the store.
fn import_derivation(ev: &Evaluator, path: Path) -> Result<Option<Value>> {
    let world = World::of(ev);
    let object = if path.ends_with(b".drv") { world.split_store_path(&path)? } else { None };
    let Some((object, b"")) = object else { return Ok(None) };
    let read = |store: &dyn Store| {
        store.is_valid(&object)?.then(|| store.read_derivation(&object)).transpose()
    };
    let Some(derivation) = world.query(&object, read)? else { return Ok(None) };
    let name = ev.string(derivation.var("name").unwrap_or_default());
    let paths = derivation::paths(ev, &object, &Vec::from_iter(derivation.outputs))?;
    ev.call(load_file(ev, ev.path(shipped::IMPORTED_DERIVATION))?, &[name, paths]).map(Some)
}
