//! Loading Nix files.

use std::cell::RefCell;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use nix_exec_evaluator::{Builtin, Error, Evaluator, Origin, Path, Program, Result, Source, Value};
use rustc_hash::FxHashMap;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::errors::{StoreResult, SystemResult};
use crate::locate::Link;
use crate::{Session, derivation, files, shipped};

/// As many as Nix follows.
const MAX_LINKS: usize = 1024;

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

/// The value of each file so far, under every path that it was asked for by. Each is kept for good.
#[derive(Default)]
pub(crate) struct Imports(RefCell<FxHashMap<Box<[u8]>, Value>>);

/// A thunk for the value of the file, or of the folder's `default.nix`, at `path`.
pub fn load_file(ev: &Evaluator, path: Path) -> Result<Value> {
    let Imports(imports) = &Session::of(ev).imports;
    let known = |path: &[u8]| imports.borrow().get(path).copied();
    if let Some(value) = known(&path) {
        return Ok(value);
    }
    let (found, text) = read(ev, path)?;
    let value = match known(&found) {
        Some(value) => value,
        None => ev.keep(ev.load(compile(ev, Origin::file(&*found), text), None)?),
    };
    imports.borrow_mut().extend([((*found).into(), value), ((*path).into(), value)]);
    Ok(value)
}

/// The file that importing `path` would load.
pub fn read_source(ev: &Evaluator, path: Path) -> Result<Source> {
    let (found, text) = read(ev, path)?;
    Ok(compile(ev, Origin::file(&*found), text))
}

/// Text that messages call `«name»`, and whose relative paths count from the working folder.
pub fn text_source(ev: &Evaluator, name: &str, text: impl Into<Vec<u8>>) -> Result<Source> {
    let base = std::env::current_dir().evaluating("finding the working folder", ".")?;
    Ok(compile(ev, Origin::text(name, base.into_os_string().into_vec()), text.into()))
}

/// A thunk for the value of an expression that was given on a command line.
pub fn parse_text(ev: &Evaluator, text: impl Into<Vec<u8>>) -> Result<Value> {
    ev.load(text_source(ev, "string", text)?, None)
}

fn compile(ev: &Evaluator, origin: Origin, text: Vec<u8>) -> Source {
    Source { origin, program: Program::compile(&text, ev.options().dialect), text }
}

/// A file's relative paths count from where its last symbolic link leads, but the links among its
/// folders stay as they are written.
fn read(ev: &Evaluator, mut path: Path) -> Result<(Path, Vec<u8>)> {
    if let Some(text) = shipped::text(&path) {
        return Ok((path, text.into()));
    }
    let (session, mut text) = (Session::of(ev), Vec::new());
    for _ in 0..MAX_LINKS {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let outcome = session.access(&path, Link::Keep, |real| {
            File::from(rustix::fs::open(real, flags, Mode::empty())?).read_to_end(&mut text)
        })?;
        match outcome.as_ref().err().and_then(Errno::from_io_error) {
            Some(Errno::LOOP) => {
                let target = session.access(&path, Link::Keep, |real| real.read_link())?;
                let target = files::must_exist(target, path)?;
                // `/dev/stdin` and `<(…)` lead to a link whose target is no path.
                if target.is_relative()
                    && path.starts_with(b"/dev/fd/") | path.starts_with(b"/proc/self/fd/")
                {
                    return read_through(ev, path);
                }
                let parent = if target.is_absolute() { &[][..] } else { &path[..] };
                path = ev.path([parent, b"/../", target.as_os_str().as_bytes()].concat());
            }
            Some(Errno::ISDIR) => {
                return read_through(ev, ev.path([&*path, b"/default.nix"].concat()));
            }
            _ => return files::must_exist(outcome, path).map(|_| (path, text)),
        }
    }
    Err(Error::other(format!(
        "too many symbolic links encountered while traversing the path '{path}'"
    )))
}

fn read_through(ev: &Evaluator, path: Path) -> Result<(Path, Vec<u8>)> {
    let text = Session::of(ev).access(&path, Link::Follow, |real| std::fs::read(real))?;
    Ok((path, files::must_exist(text, path)?))
}

/// The derivation at `path`, if that is a `.drv` file in the store.
fn import_derivation(ev: &Evaluator, path: Path) -> Result<Option<Value>> {
    let session = Session::of(ev);
    let object = if path.ends_with(b".drv") { session.split_store_path(&path)? } else { None };
    let Some((object, b"")) = object else { return Ok(None) };
    let store = session.store.store().evaluated()?;
    if !store.is_valid(&object).evaluated()? {
        return Ok(None);
    }
    let derivation = store.read_derivation(&object).evaluated()?;
    let name = ev.string(derivation.var("name").unwrap_or_default());
    let paths = derivation::paths(ev, &object, &Vec::from_iter(derivation.outputs))?;
    ev.call(load_file(ev, ev.path(shipped::IMPORTED_DERIVATION))?, &[name, paths]).map(Some)
}
