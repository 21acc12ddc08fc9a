//! Effects on files. A path means the file itself, not a copy in the store; a string may be relative.

mod attributes;
mod busy;
mod copy;
mod destination;
mod entries;
mod glob;
mod hidden;
mod in_use;
mod lock;
mod mode;
mod pending;
mod replace;
mod streams;
mod write;

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_evaluator::{Error, Evaluator, Result, Value};
use nix_exec_io_monad::{Action, Effect, bracket};
use serde::{Deserialize, Serialize};

use super::data::{Response, Text, responses};
use super::permission::Need;
use super::request::{Crossing, Definition, Reply, Request, Services, define, functions};
use crate::impure::files::{listing, type_name};
use crate::pure::arguments::{only, optional};
use crate::pure::encoding::{decoded, utf16_hint};
use crate::world::{
    IO, Kind, Link, Resources, SystemResult, is_absence, may_mention_store, os_path,
};
pub(super) use busy::spawning;
pub(super) use destination::Destination;
pub(super) use entries::{make_directories, missing_directories};
pub(super) use in_use::InUse;
use mode::Mode;
pub(super) use pending::PendingOutput;
pub(super) use streams::{Opening, open_to_read, open_to_read_waiting};
use write::write;

pub(super) static EFFECTS: &[Definition] = &[
    define::<ReadFile>(),
    define::<ReadText>(),
    define::<ReadDir>(),
    define::<Glob>(),
    define::<Stat>(),
    define::<RealPath>(),
    define::<PathExists>(),
    define::<WriteFile>(),
    define::<WriteFileWith>(),
    define::<AppendFile>(),
    define::<CopyFiles>(),
    define::<Chmod>(),
    define::<Mkdir>(),
    define::<Remove>(),
    define::<RemoveTree>(),
    define::<Rename>(),
    define::<Symlink>(),
    lock::WITH_LOCK,
    Definition {
        effect: Effect::unary("withTempDir", |ev, function| {
            static PARTS: [Definition; 2] = [define::<MakeTempDir>(), define::<RemoveTree>()];
            let [make, remove] = PARTS.each_ref().map(|part| part.effect.to_value(ev));
            Ok(Action::Run(bracket(ev, make, remove, function)))
        }),
        arity: 1,
        crossing: Crossing::Holding,
    },
];

/// Defines requests whose arguments are all texts. Each is its type, its name in `lib.io`, its
/// fields, its response, whether it makes drafts, what it needs, and its handler.
macro_rules! requests {
    ($($type:ident $name:literal ($($field:ident),*) -> $response:ty $([$drafts:ident])?, needs $needs:tt $(:: $function:ident $arguments:tt)? = |$services:pat_param| $body:expr;)*) => {$(
        #[derive(Serialize)]
        struct $type { $($field: Text),* }

        functions! { $type($($field),*) = |_it| Self { $($field: _it.text($field)?),* }; }

        impl Request for $type {
            const NAME: &'static str = $name;
            $(const $drafts: bool = true;)?
            type Response = $response;

            #[allow(unused_variables)]
            fn needs(&self) -> Vec<Need> {
                let Self { $($field),* } = self;
                Vec::from($needs $(:: $function $arguments)?)
            }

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
    ReadFile "readFile" (path) -> Text, needs [Need::read(path)] = |it| read(it, path, Ok);
    ReadText "readText" (path) -> Text, needs [Need::read(path)] = |it| read(it, path, |bytes| {
        let text = decoded(bytes);
        match utf16_hint(&text) {
            Some(hint) => Err(io::Error::other(hint)),
            None => Ok(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).replace("\r\n", "\n")),
        }
    });
    Glob "glob" (pattern) -> Vec<Text>, needs glob::needs(pattern) = |it| glob::glob(it, pattern);
    Stat "stat" (path) -> Option<Status>, needs [looking_at(path)] = |it| match it.look_at(&path, Status::of)? {
        Err(error) if is_absence(&error) => Ok(Reply::Now(None)),
        found => found.map(Some).map(Reply::Now).cannot("look at", path.as_path()),
    };
    RealPath "realPath" (path) -> Text, needs [Need::read(path)] = |it| {
        it.find(&path, Link::Follow)?.cannot("resolve", path.as_path())?;
        Ok(Reply::Now(Text(it.resources.resolve(&it.absolute(&path)?, Link::Follow)?)))
    };
    CopyFiles "copy" (from, to) -> () [MAKES_DRAFTS], needs copy::needs(from, to) = |it| {
        copy::copy(it, from, to)
    };
    ReadDir "readDir" (path) -> Entries, needs [Need::read(path)] = |it| {
        let Resources { machine, guard, .. } = &*it.resources;
        let entries = it.find(&path, Link::Follow)?.and_then(|(real, _)| machine.read_dir(&guard.file(Kind::Read, &real)?));
        let entries = entries.cannot("list", path.as_path())?.into_iter();
        Ok(Reply::Now(Entries(entries.map(|(name, kind)| (Text(name), type_name(kind).into())).collect())))
    };
    PathExists "pathExists" (path) -> bool, needs [looking_at(path)] = |it| match it.look_at(&path, Path::symlink_metadata)? {
        Err(error) if is_absence(&error) => Ok(Reply::Now(false)),
        status => status.cannot("look for", path.as_path()).and(Ok(Reply::Now(true))),
    };
    WriteFile "writeFile" (path, contents) -> () [MAKES_DRAFTS], needs [Need::write(path)] = |it| {
        write(it, path, contents, None)
    };
    AppendFile "appendFile" (path, contents) -> (), needs [Need::write(path)] = |it| write::append(it, path, contents);
    Mkdir "mkdir" (path) -> (), needs [making(path)] = |it| entries::mkdir(it, &path);
    Remove "remove" (path) -> (), needs [changing(path)] = |it| entries::remove(it, &path);
    RemoveTree "removeTree" (path) -> (), needs [changing(path)] = |it| entries::remove_tree(it, &path);
    // What is moved may become readable.
    Rename "rename" (from, to) -> (), needs [looking_at(from), changing(from), changing(to)] = |it| {
        entries::rename(it, &from, &to)
    };
    Symlink "symlink" (target, link) -> () [MAKES_DRAFTS], needs [changing(link)] = |it| {
        entries::symlink(it, &target, &link)
    };
    MakeTempDir "withTempDir" () -> Text, needs [Need::write(&Text::of(std::env::temp_dir()))] = |it| {
        let mut builder = tempfile::Builder::new();
        let folder = builder.prefix("nix-exec-").permissions(fs::Permissions::from_mode(0o700)).tempdir();
        let folder = folder.cannot("make a folder in", std::env::temp_dir())?.keep();
        [Kind::Read, Kind::Write].into_iter().for_each(|kind| it.resources.guard.adopt(kind, &folder));
        Ok(Reply::Now(Text::of(folder)))
    };
}

/// To know what is at `path`, be it a link.
fn looking_at(path: &Text) -> Need {
    Need::Read(path.clone(), Link::Keep)
}

/// To make, replace or remove what is at `path`, be it a link.
fn changing(path: &Text) -> Need {
    Need::Write(path.clone(), Link::Keep)
}

/// To make a directory, and those on the way to it.
fn making(path: &Text) -> Need {
    let outermost = missing_directories(path.as_path()).into_iter().next();
    changing(&outermost.map_or_else(|| path.clone(), Text::of))
}

#[derive(Serialize)]
struct WriteFileWith {
    path: Text,
    contents: Text,
    mode: Option<u32>,
}

#[derive(Serialize)]
struct Chmod {
    mode: Mode,
    path: Text,
}

functions! {
    WriteFileWith(options, path, contents) = |it| {
        let (ev, options) = (it.ev, it.ev.force_attrs(options)?);
        only(ev, options, &["mode"], "writeFileWith")?;
        let relative = || Error::other("the mode of a new file must be in octal, like \"600\"");
        let mode = optional(ev, options, "mode", |mode| Mode::of(ev, mode)?.exact().ok_or_else(relative))?;
        Self { mode, path: it.text(path)?, contents: it.text(contents)? }
    };
    Chmod(mode, path) = |it| Self { mode: Mode::of(it.ev, mode)?, path: it.text(path)? };
}

impl Request for WriteFileWith {
    const NAME: &'static str = "writeFileWith";
    const MAKES_DRAFTS: bool = true;
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        vec![Need::write(&self.path)]
    }

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        write(services, self.path, self.contents, self.mode)
    }
}

impl Request for Chmod {
    const NAME: &'static str = "chmod";
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        // The standard streams may be written, but not changed.
        vec![Need::write(&self.path), changing(&self.path)]
    }

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        services.refuse_store_path(&self.path, Link::Follow)?;
        let path = self.path.as_path();
        let guard = &services.resources.guard;
        let changed = guard.file(Kind::Write, path).and_then(|file| {
            // The guard names a directory as `…/.`, which would take the right to search it.
            let file = if guard.is_on() { file.components().as_path() } else { &file };
            let old = file.metadata()?;
            let mode = self.mode.apply(old.mode(), old.is_dir());
            fs::set_permissions(file, fs::Permissions::from_mode(mode))
        });
        changed.cannot("change the mode of", path).map(Reply::Now)
    }
}

#[derive(Serialize, Deserialize)]
struct Status {
    r#type: String,
    size: i64,
    mode: String,
    mtime: f64,
    uid: u32,
    gid: u32,
    target: Option<Text>,
}

impl Status {
    fn of(real: &Path) -> io::Result<Self> {
        let status = real.symlink_metadata()?;
        Ok(Self {
            r#type: type_name(status.file_type().into()).into(),
            size: status.size().cast_signed(),
            mode: format!("{:03o}", status.mode() & 0o7777),
            mtime: status.mtime() as f64 + status.mtime_nsec() as f64 / 1e9,
            uid: status.uid(),
            gid: status.gid(),
            target: status.is_symlink().then(|| real.read_link()).transpose()?.map(Text::of),
        })
    }
}

impl Response for Status {
    fn into_value(self, ev: &Evaluator) -> Result<Value> {
        let always = [
            ("type", ev.string(self.r#type)),
            ("size", ev.int(self.size)),
            ("mode", ev.string(self.mode)),
            ("mtime", ev.float(self.mtime)),
            ("uid", ev.int(self.uid.into())),
            ("gid", ev.int(self.gid.into())),
        ];
        Ok(ev.attrs(always.into_iter().chain(self.target.map(|it| ("target", ev.string(&*it))))))
    }
}

impl Services {
    /// An absolute path. The empty one stays, to be no file.
    fn absolute(&self, path: &[u8]) -> Result<Vec<u8>> {
        if path.is_empty() { Ok(Vec::new()) } else { self.resources.absolute(path) }
    }

    /// Returns a path that leads to a file on this machine, and the file's status.
    pub(super) fn find(
        &self,
        path: &[u8],
        last: Link,
    ) -> Result<io::Result<(PathBuf, fs::Metadata)>> {
        self.access(path, last, |real| {
            let status = if last == Link::Keep { real.symlink_metadata() } else { real.metadata() };
            Ok((real.to_owned(), status?))
        })
    }

    /// `look` must not follow a link at the end.
    fn look_at<T>(&self, path: &[u8], look: fn(&Path) -> io::Result<T>) -> Result<io::Result<T>> {
        self.access(path, Link::Keep, |real| look(&self.resources.guard.entry(Kind::Read, real)?))
    }

    /// Does something to the file that `path` names, by a path that leads to it on this machine.
    fn access<T>(
        &self,
        path: &[u8],
        last: Link,
        mut operation: impl FnMut(&Path) -> io::Result<T>,
    ) -> Result<io::Result<T>> {
        if path.starts_with(b"/") || may_mention_store(path) {
            return self.resources.access(&self.absolute(path)?, last, operation);
        }
        // The working directory may be usable although its absolute path is not.
        let absence = match operation(os_path(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => error,
            outcome => return Ok(outcome),
        };
        // A link on the way may lead into a diverted store.
        let resolved = self.absolute(path).and_then(|path| self.resources.resolve(&path, last));
        match resolved {
            Ok(resolved) if may_mention_store(&resolved) => {
                Ok(operation(&self.resources.translate(&resolved)?))
            }
            _ => Ok(Err(absence)),
        }
    }

    fn is_in_store(&self, path: &Text, last: Link) -> Result<bool> {
        // A loop of links, or a working directory that is gone, is for the operation to complain of.
        let resolved = self.absolute(path).and_then(|path| self.resources.resolve(&path, last));
        Ok(self.resources.split_store_path(&resolved.unwrap_or_default())?.is_some())
    }

    /// The owner of a store could change what is in it, and so spoil it.
    pub(super) fn refuse_store_path(&self, path: &Text, last: Link) -> Result<()> {
        if self.is_in_store(path, last)? {
            return Err(IO.error(format!("cannot change '{path}', which is in the store")));
        }
        Ok(())
    }
}

fn read(
    services: &Services,
    path: Text,
    convert: fn(Vec<u8>) -> io::Result<Vec<u8>>,
) -> Result<Reply<Text>> {
    let (real, status) = services.find(&path, Link::Follow)?.cannot("read", path.as_path())?;
    let real = services.resources.guard.file(Kind::Read, &real).cannot("read", path.as_path())?;
    let finish = move |contents: io::Result<Vec<u8>>| {
        contents.and_then(convert).map(Text).cannot("read", path.as_path())
    };
    match status.is_file() {
        true => finish(fs::read(real)).map(Reply::Now),
        false => Ok(Reply::later(move |cancel| finish(streams::read_stream(&real, cancel)))),
    }
}

/// The device and the inode of a file, which are the same under each of its names.
pub(super) type Identity = (u64, u64);

pub(super) fn identity(file: &fs::Metadata) -> Identity {
    (file.dev(), file.ino())
}

/// Returns the status of the entry at `path`, without following a link, or `None` if there is none.
fn status_if_any(path: &Path) -> io::Result<Option<fs::Metadata>> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        status => status.map(Some),
    }
}

/// Whether `link` is a symbolic link that leads to the entry at `place`, which has this `status`. A
/// regular file counts too if the link would lead to it once it stood in the same directory.
fn is_link_to(link: &Path, place: &Path, status: &fs::Metadata) -> bool {
    let leads_there = |path: &Path| {
        path.metadata().is_ok_and(|end| identity(&end) == identity(status))
            && path.canonicalize().map_or(true, |end| is_same_entry(&end, place, status))
    };
    link.read_link().is_ok_and(|target| {
        leads_there(link) || status.is_file() && leads_there(&directory_of(place).join(target))
    })
}

/// Whether two paths to the file with this `status` are not just two of its hard links.
fn is_same_entry(left: &Path, right: &Path, status: &fs::Metadata) -> bool {
    let directory = |path| directory_of(path).metadata().ok().as_ref().map(identity);
    status.is_dir()
        || status.nlink() == 1
        || left.file_name() == right.file_name() && directory(left) == directory(right)
}

/// Returns the directory that has the entry at `path`.
pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
