//! Effects on files. A path means the file where it lies; a string may be relative.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix_exec_evaluator::{Coercion, ContextBuilder, Evaluator, Result, Value};
use nix_exec_io_monad::{Action, Effect, Job, bracket};

use crate::Session;
use crate::errors::{IO, StoreResult, SystemResult};
use crate::files::{is_absence, read_dir};
use crate::locate::{Link, os_path};
use crate::lookup::absolute;

pub(super) static EFFECTS: &[Effect] = &[
    Effect::unary("readFile", |ev, path| {
        with_strings(ev, [path], |ev, [path]| {
            let (real, status) = find(ev, &path)?.cannot("read", os_path(&path))?;
            let read = move || fs::read(real).cannot("read", os_path(&path));
            perhaps_blocking(ev, !status.is_file(), read, |ev, contents| ev.string(contents))
        })
    }),
    Effect::unary("readDir", |ev, path| {
        with_strings(ev, [path], |ev, [path]| {
            let entries = find(ev, &path)?.and_then(|(real, _)| read_dir(ev, &real));
            Ok(entries.cannot("list", os_path(&path))?.into())
        })
    }),
    Effect::unary("pathExists", |ev, path| {
        with_strings(ev, [path], |ev, [path]| {
            let status = Session::of(ev)
                .access(&located(&path)?, Link::Keep, |real| real.symlink_metadata())?;
            match status {
                Err(error) if is_absence(&error) => Ok(Value::FALSE.into()),
                status => status.cannot("look for", os_path(&path)).and(Ok(Value::TRUE.into())),
            }
        })
    }),
    Effect::binary("writeFile", |ev, path, contents| write(ev, path, contents, Writing::Replace)),
    Effect::binary("appendFile", |ev, path, contents| write(ev, path, contents, Writing::Append)),
    Effect::unary("mkdir", |ev, path| {
        // `create_dir_all` alone takes the empty path for a folder that is there.
        change(ev, path, "make the folder", |path| {
            fs::create_dir_all(path).and_then(|()| path.metadata().map(drop))
        })
    }),
    Effect::unary("remove", |ev, path| {
        change(ev, path, "remove", |path| match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(path),
            outcome => outcome,
        })
    }),
    REMOVE_TREE,
    Effect::binary("rename", |ev, from, to| {
        with_strings(ev, [from, to], |ev, [from, to]| {
            [&from, &to].into_iter().try_for_each(|path| spare_the_store(ev, path, Link::Keep))?;
            let (from, to) = (os_path(&from), os_path(&to));
            fs::rename(from, to)
                .cannot(&format!("rename '{}' to", from.display()), to)
                .and(Ok(Action::DONE))
        })
    }),
    Effect::binary("symlink", |ev, target, link| {
        with_strings(ev, [target, link], |ev, [target, link]| {
            spare_the_store(ev, &link, Link::Keep)?;
            let make = |temporary: &Path| std::os::unix::fs::symlink(os_path(&target), temporary);
            let made =
                beside(os_path(&link), make).and_then(|made| Ok(made.persist(os_path(&link))?));
            made.cannot("make the link", os_path(&link)).and(Ok(Action::DONE))
        })
    }),
    Effect::unary("withTempDir", |ev, function| {
        static MAKE: Effect = Effect::nullary("withTempDir", |ev| {
            let mut builder = tempfile::Builder::new();
            let folder = builder
                .prefix("nix-exec-")
                .permissions(fs::Permissions::from_mode(0o700))
                .tempdir();
            let folder = folder.cannot("make a folder in", std::env::temp_dir())?.keep();
            Ok(ev.string(folder.as_os_str().as_bytes()).into())
        });
        static REMOVE: Effect = REMOVE_TREE;
        Ok(Action::Run(bracket(ev, MAKE.to_value(ev), REMOVE.to_value(ev), function)))
    }),
];

const REMOVE_TREE: Effect = Effect::unary("removeTree", |ev, path| {
    with_strings(ev, [path], |ev, [path]| {
        spare_the_store(ev, &path, Link::Keep)?;
        // `"${nothing}/"` is a slip, and `link/` would mean what the link leads to.
        let path = os_path(&path).components().as_path();
        if path.file_name().is_none() {
            return Err(IO.error(format!(
                "refusing to remove '{}', which does not end in a name",
                path.display()
            )));
        }
        nix_exec_store::fs::remove_tree(path).failing_as(IO).and(Ok(Action::DONE))
    })
});

/// Goes on with the strings of `values`, once what they mention has been built.
fn with_strings<const N: usize>(
    ev: &Evaluator,
    values: [Value; N],
    then: impl FnOnce(&Evaluator, [Vec<u8>; N]) -> Result<Action> + 'static,
) -> Result<Action> {
    let (mut texts, mut context) = ([const { Vec::new() }; N], ContextBuilder::default());
    for (text, value) in texts.iter_mut().zip(values) {
        let string = ev.coerce(value, Coercion::IN_PLACE)?;
        context.add(string.context());
        text.extend(&*string);
    }
    Session::of(ev).after_building(ev, context.finish(ev), |ev, rewrites| {
        then(ev, texts.map(|text| rewrites.apply(text)))
    })
}

/// An absolute path. The empty one stays, to be no file.
fn located(path: &[u8]) -> Result<Vec<u8>> {
    if path.is_empty() { Ok(Vec::new()) } else { absolute(path) }
}

/// The owner of a store could change what is in it, and so spoil it.
fn spare_the_store(ev: &Evaluator, path: &[u8], last: Link) -> Result<()> {
    let session = Session::of(ev);
    // Links that go round in circles are for the operation itself to complain of.
    let resolved = session.resolve(&located(path)?, last).unwrap_or_default();
    if session.split_store_path(&resolved)?.is_some() {
        return Err(
            IO.error(format!("cannot change '{}', which is in the store", os_path(path).display()))
        );
    }
    Ok(())
}

/// Where the file at `path` lies, and what it is.
fn find(ev: &Evaluator, path: &[u8]) -> Result<io::Result<(PathBuf, fs::Metadata)>> {
    Session::of(ev)
        .access(&located(path)?, Link::Follow, |real| Ok((real.to_owned(), real.metadata()?)))
}

/// A pipe or a device may keep us waiting, so it gets a thread.
fn perhaps_blocking<T: Send + 'static>(
    ev: &Evaluator,
    may_block: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
    value: fn(&Evaluator, T) -> Value,
) -> Result<Action> {
    let finish = move |ev: &Evaluator, product: Result<T>| Ok(value(ev, product?).into());
    if may_block { Ok(Job::new(work, finish).into()) } else { finish(ev, work()) }
}

fn change(
    ev: &Evaluator,
    path: Value,
    verb: &'static str,
    how: fn(&Path) -> io::Result<()>,
) -> Result<Action> {
    with_strings(ev, [path], move |ev, [path]| {
        spare_the_store(ev, &path, Link::Keep)?;
        how(os_path(&path)).cannot(verb, os_path(&path)).and(Ok(Action::DONE))
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writing {
    Replace,
    Append,
}

fn write(ev: &Evaluator, path: Value, contents: Value, how: Writing) -> Result<Action> {
    with_strings(ev, [path, contents], move |ev, [path, contents]| {
        spare_the_store(ev, &path, Link::Follow)?;
        let path = PathBuf::from(OsStr::from_bytes(&path));
        let status = path.metadata().ok();
        let is_stream =
            status.as_ref().is_some_and(|status| !status.is_file()) || is_descriptor(&path);
        let work = move || {
            let outcome = match how {
                Writing::Replace if !is_stream => replace(&path, status, &contents),
                _ => File::options()
                    .create(true)
                    .append(true)
                    .open(&path)
                    .and_then(|mut file| file.write_all(&contents)),
            };
            outcome.cannot("write", path)
        };
        perhaps_blocking(ev, is_stream, work, |_, ()| Value::NULL)
    })
}

/// Such a name means an open stream, even when that goes to a file.
fn is_descriptor(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"]
        .iter()
        .any(|name| path.starts_with(name))
}

/// Readers see the old contents or the new, never a part. The file keeps its mode and, where that
/// is allowed, its owner; a symbolic link to it stays one.
fn replace(path: &Path, old: Option<fs::Metadata>, contents: &[u8]) -> io::Result<()> {
    let path = behind_links(path)?;
    let mut new = beside(&path, |temporary| File::create_new(temporary))?;
    if let Some(old) = old {
        _ = std::os::unix::fs::fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
        new.as_file().set_permissions(old.permissions())?;
    }
    new.as_file_mut().write_all(contents)?;
    Ok(new.persist(path).map(drop)?)
}

/// The file that `path` leads to, which need not exist yet.
fn behind_links(path: &Path) -> io::Result<PathBuf> {
    let Ok(target) = path.read_link() else { return Ok(path.into()) };
    match path.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            behind_links(&path.with_file_name(target))
        }
        outcome => outcome,
    }
}

/// Makes a file under a new name in the folder of `path`. It is removed unless it is persisted.
fn beside<T>(
    path: &Path,
    make: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<tempfile::NamedTempFile<T>> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    tempfile::Builder::new().prefix(".nix-exec-").make_in(folder.unwrap_or(Path::new(".")), make)
}
