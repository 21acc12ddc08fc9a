//! What evaluation may ask of the world, and the layers that see each question.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::sync::Arc;

use bstr::ByteSlice;
use nix_exec_base::Level;
use nix_exec_evaluator::{Error, Result};
use nix_exec_fetchers::Input;
use nix_exec_store::{DerivingPath, StorePath};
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
    Download(&'a str),
    Input(&'a Input),
    /// What the store knows of a path.
    StorePath(&'a StorePath),
    Build(&'a [DerivingPath]),
}

/// Reads a file on another thread, in case it is imported. No result depends on what it gives.
pub(crate) type Prefetcher = Arc<dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync>;

/// Sees all that evaluation learns, and may refuse it. No builtin knows of any layer.
pub(crate) trait Layer {
    /// Called before each access, which fails if this does.
    fn admit(&self, world: &World, access: Access) -> Result<()>;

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
            Self::Download(url) => write!(f, "'{}'", redact(url)),
            Self::Input(input) => write!(f, "'{}'", redact(&input.to_url().unwrap_or_default())),
            Self::StorePath(path) => write!(f, "the store path '{path}'"),
            Self::Build(outputs) => write!(f, "{} outputs to be built", outputs.len()),
        }
    }
}
