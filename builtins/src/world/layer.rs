//! What evaluation may ask of the world, and the layers that see each question.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::sync::Arc;

use bstr::ByteSlice;
use nix_exec_base::Level;
use nix_exec_evaluator::{Error, Result};
use nix_exec_fetchers::{FlakeRef, Input};
use nix_exec_store::{DerivingPath, Hash, StorePath};
use nix_exec_transfer::http::redact;

use super::{Link, World};

/// One thing that evaluation is about to learn. Paths are absolute, and are the names that programs
/// use rather than real paths.
#[derive(Clone, Copy)]
pub(crate) enum Access<'a> {
    Contents(&'a [u8], Link),
    /// Whether something is there, and what.
    Type(&'a [u8], Link),
    Listing(&'a [u8]),
    /// Where the links along a path lead.
    Links(&'a [u8], Link),
    /// A file or a tree, to be copied to the store.
    Tree(&'a [u8], Link),
    Variable(&'a OsStr),
    WorkingFolder,
    Home,
    Clock,
    System,
    LookupPath,
    /// The end of the lookup path that no setting names.
    Channels,
    /// A URL, and the hash that it must have.
    Download(&'a str, Option<Hash>, Asker),
    Input(&'a Input, Asker),
    /// What a name stands for in the flake registries.
    Registry(&'a FlakeRef, Asker),
    /// A registry, or a file on the way to a flake that the user names. No code gets to see it.
    FlakeFile(&'a [u8]),
    /// The one write outside the store: the lock file of the flake in this folder.
    NewLock(&'a [u8]),
    /// The store path that a path is in, which evaluation is to depend on without having made it.
    StorePathAt(&'a [u8]),
    /// What the store knows of a path.
    StorePath(&'a StorePath),
    /// Outputs to be built. Without any, a path is to be substituted.
    Build(&'a [DerivingPath]),
}

/// Who has named something that is to be fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asker {
    /// The command line, a setting or an effect.
    User,
    /// The code that is being evaluated.
    Code,
}

/// Files that evaluation has come by.
#[derive(Clone, Copy)]
pub(crate) enum Given<'a> {
    /// It has fetched them or added them to the store.
    Object(&'a StorePath),
    /// It has had them built.
    Output(&'a StorePath),
    /// An effect has yielded this path.
    Yielded(&'a [u8]),
}

/// Reads a file on another thread, in case it is imported. No result depends on what it gives.
pub(crate) type Prefetcher = Arc<dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync>;

/// Sees all that evaluation learns, and may refuse it. No builtin knows of any layer.
pub(crate) trait Layer {
    /// Called before each access, which fails if this does.
    fn admit(&self, world: &World, access: Access) -> Result<()>;

    /// Whether evaluation is to go on as if the thing were not there, where it can. For a
    /// [`Tree`](Access::Tree), whether that may be so for anything in it.
    fn hides(&self, _: &World, _: Access) -> Result<bool> {
        Ok(false)
    }

    /// Called before evaluation gets to know of the files.
    fn note(&self, _: &World, _: Given) -> Result<()> {
        Ok(())
    }

    /// Holds reading ahead to this layer's rules, or forbids it.
    fn confine(&self, prefetcher: Prefetcher) -> Option<Prefetcher>;
}

/// `allow-import-from-derivation = false`.
pub(crate) struct NoBuilds;

impl Layer for NoBuilds {
    fn admit(&self, world: &World, access: Access) -> Result<()> {
        let Access::Build([output, ..]) = access else { return Ok(()) };
        Err(Error::other(format!(
            "cannot build '{}' during evaluation because the option 'allow-import-from-derivation' is disabled",
            output.print(world.dir()?, '^')
        )))
    }

    fn confine(&self, prefetcher: Prefetcher) -> Option<Prefetcher> {
        Some(prefetcher)
    }
}

/// Logs each access, for whoever debugs.
pub(crate) struct Logged;

impl Logged {
    pub const LEVEL: Level = Level::Debug;
}

impl Layer for Logged {
    fn admit(&self, world: &World, access: Access) -> Result<()> {
        world.config().log.message(Self::LEVEL, format_args!("evaluation asks for {access}"));
        Ok(())
    }

    fn confine(&self, prefetcher: Prefetcher) -> Option<Prefetcher> {
        Some(prefetcher)
    }
}

impl Display for Access<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut file = |what: &str, path: &[u8], last: Link| {
            let itself = if last == Link::Keep { " itself" } else { "" };
            write!(f, "the {what} '{}'{itself}", path.as_bstr())
        };
        match *self {
            Self::Contents(path, last) => file("contents of", path, last),
            Self::Type(path, last) => file("type of", path, last),
            Self::Listing(path) => file("entries of", path, Link::Follow),
            Self::Links(path, last) => file("links along", path, last),
            Self::Tree(path, last) => file("tree at", path, last),
            Self::Variable(name) => write!(f, "the variable '{}'", name.display()),
            Self::WorkingFolder => f.write_str("the working folder"),
            Self::Home => f.write_str("the home folder"),
            Self::Clock => f.write_str("the time"),
            Self::System => f.write_str("the system"),
            Self::LookupPath => f.write_str("the lookup path"),
            Self::Channels => f.write_str("the channels"),
            Self::Registry(reference, _) => write!(f, "the registries' entry for '{reference}'"),
            Self::FlakeFile(path) => file("file", path, Link::Follow),
            Self::NewLock(folder) => file("writing of a lock file in", folder, Link::Follow),
            Self::StorePathAt(path) => file("store path at", path, Link::Follow),
            Self::Download(url, ..) => write!(f, "'{}'", redact(url)),
            Self::Input(input, _) => write!(f, "'{}'", redact(&input.to_url().unwrap_or_default())),
            Self::StorePath(path) => write!(f, "the store path '{path}'"),
            Self::Build(outputs) => write!(f, "{} outputs to be built", outputs.len()),
        }
    }
}
