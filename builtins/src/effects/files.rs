//! Effects on files. A path means the file itself, not a copy in the store; a string may be relative.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix_exec_evaluator::Result;
use nix_exec_io_monad::{Action, Effect, bracket};
use serde::{Deserialize, Serialize};

use super::data::{Text, responses};
use super::request::{Crossing, Definition, Reply, Request, Services, define, functions};
use crate::impure::files::{listing, type_name};
use crate::world::{IO, IntoEval, Link, SystemResult, is_absence};

pub(super) static EFFECTS: &[Definition] = &[
    define::<ReadFile>(),
    define::<ReadDir>(),
    define::<PathExists>(),
    define::<WriteFile>(),
    define::<AppendFile>(),
    define::<Mkdir>(),
    define::<Remove>(),
    define::<RemoveTree>(),
    define::<Rename>(),
    define::<Symlink>(),
    Definition {
        effect: Effect::unary("withTempDir", |ev, function| {
            static PARTS: [Definition; 2] = [define::<MakeTempDir>(), define::<RemoveTree>()];
            let [make, remove] = PARTS.each_ref().map(|part| part.effect.to_value(ev));
            Ok(Action::Run(bracket(ev, make, remove, function)))
        }),
        arity: 1,
        crossing: Crossing::Never,
    },
];

/// Defines requests whose arguments are all texts. Each is its type, its name in `lib.io`, its
/// fields, its response and its handler.
macro_rules! requests {
    ($($type:ident $name:literal ($($field:ident),*) -> $response:ty = |$services:pat_param| $body:expr;)*) => {$(
        #[derive(Serialize)]
        struct $type { $($field: Text),* }

        functions! { $type($($field),*) = |_it| Self { $($field: _it.text($field)?),* }; }

        impl Request for $type {
            const NAME: &'static str = $name;
            type Response = $response;

            fn handle(self, services: &Services) -> Result<Reply<$response>> {
                let (Self { $($field),* }, $services) = (self, services);
                $body
            }
        }
    )*};
}

#[derive(Serialize, Deserialize)]
struct Entries(Vec<(Text, String)>);

responses! { Entries: |it, ev| listing(ev, it.0.into_iter().map(|(name, kind)| (name.0, kind))); }

requests! {
    ReadFile "readFile" (path) -> Text = |it| {
        let (real, status) = it.find(&path, Link::Follow)?.cannot("read", path.as_path())?;
        perhaps_blocking(!status.is_file(), move || fs::read(real).map(Text).cannot("read", path.as_path()))
    };
    ReadDir "readDir" (path) -> Entries = |it| {
        let entries = it.find(&path, Link::Follow)?.and_then(|(real, _)| it.resources.machine.read_dir(&real));
        let entries = entries.cannot("list", path.as_path())?.into_iter();
        Ok(Reply::Now(Entries(entries.map(|(name, kind)| (Text(name), type_name(kind).into())).collect())))
    };
    PathExists "pathExists" (path) -> bool = |it| match it.find(&path, Link::Keep)? {
        Err(error) if is_absence(&error) => Ok(Reply::Now(false)),
        status => status.cannot("look for", path.as_path()).and(Ok(Reply::Now(true))),
    };
    WriteFile "writeFile" (path, contents) -> () = |it| write(it, path, contents, Writing::Replace);
    AppendFile "appendFile" (path, contents) -> () = |it| write(it, path, contents, Writing::Append);
    // `create_dir_all` alone takes the empty path for a folder that is there.
    Mkdir "mkdir" (path) -> () = |it| change(it, &path, "make the folder", |path| {
        fs::create_dir_all(path).and_then(|()| path.metadata().map(drop))
    });
    Remove "remove" (path) -> () = |it| change(it, &path, "remove", |path| match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(path),
        outcome => outcome,
    });
    RemoveTree "removeTree" (path) -> () = |it| remove_tree(it, &path);
    Rename "rename" (from, to) -> () = |it| {
        it.refuse_store_path(&from, Link::Keep)?;
        change(it, &to, &format!("rename '{from}' to"), |to| fs::rename(from.as_path(), to))
    };
    Symlink "symlink" (target, link) -> () = |it| change(it, &link, "make the link", |link| {
        let made = beside(link, |temporary| std::os::unix::fs::symlink(target.as_path(), temporary))?;
        Ok(made.persist(link)?)
    });
    MakeTempDir "withTempDir" () -> Text = |_| {
        let mut builder = tempfile::Builder::new();
        let folder = builder.prefix("nix-exec-").permissions(fs::Permissions::from_mode(0o700)).tempdir();
        Ok(Reply::Now(Text::of(folder.cannot("make a folder in", std::env::temp_dir())?.keep())))
    };
}

impl Services {
    /// An absolute path. The empty one stays, to be no file.
    fn absolute(&self, path: &[u8]) -> Result<Vec<u8>> {
        if path.is_empty() { Ok(Vec::new()) } else { self.resources.absolute(path) }
    }

    /// The real path of a file, and what it is.
    pub(super) fn find(
        &self,
        path: &[u8],
        last: Link,
    ) -> Result<io::Result<(PathBuf, fs::Metadata)>> {
        self.resources.access(&self.absolute(path)?, last, |real| {
            let status = if last == Link::Keep { real.symlink_metadata() } else { real.metadata() };
            Ok((real.to_owned(), status?))
        })
    }

    /// The owner of a store could change what is in it, and so spoil it.
    pub(super) fn refuse_store_path(&self, path: &Text, last: Link) -> Result<()> {
        // Links that go round in circles are for the operation itself to complain of.
        let resolved = self.resources.resolve(&self.absolute(path)?, last).unwrap_or_default();
        if self.resources.split_store_path(&resolved)?.is_some() {
            return Err(IO.error(format!("cannot change '{path}', which is in the store")));
        }
        Ok(())
    }
}

/// A pipe or a device may keep us waiting, so it gets a thread.
fn perhaps_blocking<T: Send + 'static>(
    may_block: bool,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<Reply<T>> {
    if may_block { Ok(Reply::detached(work)) } else { work().map(Reply::Now) }
}

fn change(
    services: &Services,
    path: &Text,
    verb: &str,
    how: impl FnOnce(&Path) -> io::Result<()>,
) -> Result<Reply<()>> {
    services.refuse_store_path(path, Link::Keep)?;
    how(path.as_path()).cannot(verb, path.as_path()).map(Reply::Now)
}

fn remove_tree(services: &Services, path: &Text) -> Result<Reply<()>> {
    services.refuse_store_path(path, Link::Keep)?;
    // `"${nothing}/"` is a slip, and `link/` would mean what the link leads to.
    let path = path.as_path().components().as_path();
    if path.file_name().is_none() {
        let path = path.display();
        return Err(IO.error(format!("refusing to remove '{path}', which does not end in a name")));
    }
    nix_exec_store::fs::remove_tree(path).failing_as(IO).map(Reply::Now)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writing {
    Replace,
    Append,
}

fn write(services: &Services, path: Text, contents: Text, how: Writing) -> Result<Reply<()>> {
    services.refuse_store_path(&path, Link::Follow)?;
    let status = path.as_path().metadata().ok();
    let is_stream =
        status.as_ref().is_some_and(|status| !status.is_file()) || is_descriptor(path.as_path());
    perhaps_blocking(is_stream, move || {
        let path = path.as_path();
        let outcome = match how {
            Writing::Replace if !is_stream => replace(path, status, &contents),
            _ => File::options()
                .create(true)
                .append(true)
                .open(path)
                .and_then(|mut file| file.write_all(&contents)),
        };
        outcome.cannot("write", path)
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
