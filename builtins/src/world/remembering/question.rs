//! What an evaluation has asked, and how to ask it again.

use std::fmt;
use std::fs::Metadata;
use std::hash::Hash;
use std::path::Path;

use nix_exec_evaluator::{Evaluator, Result};
use nix_exec_fetchers::flake::Purpose;
use nix_exec_fetchers::{Attr, Input};
use nix_exec_store::{HashAlgo, Hasher, Stamp, Store, StorePath};
use nix_exec_transfer::http::redact;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::trees::Tree;
use crate::world::{Asker, Link, Text, World};

/// Half of a SHA-256.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Digest(u64, u64);

pub(super) struct Digester(Hasher);

impl Default for Digester {
    fn default() -> Self {
        Self(Hasher::new(HashAlgo::Sha256))
    }
}

impl std::hash::Hasher for Digester {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        unreachable!("a digest is longer")
    }
}

impl Digester {
    pub fn digest(self) -> Digest {
        let hash = self.0.finish();
        let (words, _) = hash.digest().as_chunks();
        Digest(u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1]))
    }
}

impl Digest {
    pub fn of(data: impl Hash) -> Self {
        let mut digester = Digester::default();
        data.hash(&mut digester);
        digester.digest()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Observation {
    pub question: Question,
    pub answer: Digest,
    /// Taken before the answer. While it stays the same, so does the answer.
    pub stamp: Option<Digest>,
}

/// Paths are real paths.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Question {
    Contents {
        path: Text,
        follows: bool,
        limit: u64,
    },
    Type {
        path: Text,
        follows: bool,
    },
    Listing(Text),
    Target(Text),
    Tree(Tree),
    Variable(Text),
    WorkingFolder,
    Home,
    /// Which store it is.
    Store,
    /// The fetcher knows when its time to live is over, and how to tell that a folder has changed.
    Input {
        attrs: Vec<(String, InputAttr)>,
        is_for_lock: bool,
    },
    Download {
        url: String,
        name: String,
        unpack: bool,
    },
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum InputAttr {
    String(Text),
    Int(u64),
    Bool(bool),
}

pub(super) fn link(follows: bool) -> Link {
    if follows { Link::Follow } else { Link::Keep }
}

pub(super) fn status(path: &Path, follows: bool) -> Option<Metadata> {
    if follows { path.metadata() } else { path.symlink_metadata() }.ok()
}

/// Reading it may give something else each time, and takes that away from others.
pub(super) fn is_special_file(status: &Metadata) -> bool {
    !(status.is_file() || status.is_dir() || status.is_symlink())
}

impl Question {
    pub fn of_input(input: &Input, purpose: Purpose) -> Self {
        let plain = |(name, attr)| match attr {
            Attr::String(text) => (name, InputAttr::String(Text(text.into()))),
            Attr::Int(int) => (name, InputAttr::Int(int)),
            Attr::Bool(flag) => (name, InputAttr::Bool(flag)),
        };
        let attrs = input.to_attrs().into_iter().map(plain).collect();
        Self::Input { attrs, is_for_lock: purpose == Purpose::Lock }
    }

    fn input(attrs: &[(String, InputAttr)]) -> Option<Input> {
        let typed = |(name, attr)| match attr {
            InputAttr::String(text) => (name, Attr::String(text.0.into())),
            InputAttr::Int(int) => (name, Attr::Int(int)),
            InputAttr::Bool(flag) => (name, Attr::Bool(flag)),
        };
        Input::from_attrs(&attrs.iter().cloned().map(typed).collect()).ok()
    }

    pub(super) fn is_fetch(&self) -> bool {
        matches!(self, Self::Input { .. } | Self::Download { .. })
    }

    fn path(&self) -> Option<&Text> {
        match self {
            Self::Contents { path, .. } | Self::Type { path, .. } => Some(path),
            Self::Listing(path) | Self::Target(path) => Some(path),
            _ => None,
        }
    }

    /// `None` where `stat` cannot tell, or is no quicker than asking.
    pub(super) fn stamp(&self) -> Option<Digest> {
        match self {
            Self::Contents { path, follows, .. } => Stamp::of(path.as_path(), link(*follows)),
            Self::Listing(path) => Stamp::of(path.as_path(), Link::Follow),
            Self::Tree(tree) => tree.stamp(),
            _ => None,
        }
        .map(Digest::of)
    }

    /// Asks it again, so that the recorder hears the answer if there is one.
    pub(super) fn repeat(&self, world: &World, ev: &Evaluator) -> Result<()> {
        let (machine, recorder) = (&world.resources.machine, &world.resources.recorder);
        match self {
            Self::Contents { path, follows, limit } => {
                if !status(path.as_path(), *follows).is_some_and(|it| is_special_file(&it)) {
                    recorder.digest_contents(path.as_path(), link(*follows), *limit);
                }
            }
            Self::Type { path, follows } => _ = machine.file_type(path.as_path(), link(*follows)),
            Self::Listing(path) => _ = machine.read_dir(path.as_path()),
            Self::Target(path) => _ = machine.read_link(path.as_path()),
            Self::Tree(tree) => tree.observe_again().into_iter().for_each(|it| recorder.add(it)),
            Self::Variable(name) => _ = machine.variable(name.as_ref()),
            Self::WorkingFolder => _ = machine.working_folder(),
            Self::Home => _ = machine.home(),
            Self::Store => {
                let store = world.resources.store.unflushed();
                store.into_iter().for_each(|store| recorder.add(Observation::of_store(&**store)));
            }
            Self::Input { attrs, is_for_lock } => {
                let purpose = if *is_for_lock { Purpose::Lock } else { Purpose::Use };
                if let Some(input) = Self::input(attrs) {
                    _ = world.fetch_for(ev, &input, purpose, Asker::User)?;
                }
            }
            Self::Download { url, name, unpack } => {
                _ = world.download(ev, url, name, *unpack, None, Asker::User)?;
            }
        }
        Ok(())
    }
}

impl Observation {
    pub fn unstamped(question: Question, answer: impl Hash) -> Self {
        Self { question, answer: Digest::of(answer), stamp: None }
    }

    fn of_store(store: &dyn Store) -> Self {
        Self::unstamped(Question::Store, (store.uri(), store.dir().as_str(), store.real_dir()))
    }
}

/// What is inside a store path cannot change, so it is enough to ask whether that is there.
pub(super) fn without_store_contents(all: Vec<Observation>, store: &dyn Store) -> Vec<Observation> {
    let (mut kept, mut objects) = (vec![Observation::of_store(store)], FxHashSet::default());
    for observation in all {
        let inside =
            observation.question.path().zip(store.real_dir()).and_then(|(path, folder)| {
                let mut names = path.as_path().strip_prefix(folder).ok()?.iter();
                let object = StorePath::from_base_name(names.next()?.as_encoded_bytes()).ok()?;
                names.next().and(Some((folder.join(object.as_str()), object)))
            });
        match inside {
            // What is not valid may be half built.
            Some((root, _)) if objects.contains(&root) => {}
            Some((root, object)) if store.is_valid(&object).is_ok_and(|is_valid| is_valid) => {
                let kind = root.symlink_metadata().map(|status| status.file_type().into());
                kept.push(super::recorder::type_observation(&root, Link::Keep, &kind));
                objects.insert(root);
            }
            _ => kept.push(observation),
        }
    }
    kept
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Contents { path, .. } => write!(f, "the file '{path}'"),
            Self::Type { path, .. } | Self::Target(path) => write!(f, "what is at '{path}'"),
            Self::Listing(path) => write!(f, "the folder '{path}'"),
            Self::Tree(tree) => write!(f, "the source '{}'", tree.root),
            Self::Variable(name) => write!(f, "the variable '{name}'"),
            Self::WorkingFolder => f.write_str("the working folder"),
            Self::Home => f.write_str("the home folder"),
            Self::Store => f.write_str("the store"),
            Self::Input { attrs, .. } => {
                let url = Self::input(attrs).and_then(|input| input.to_url().ok());
                write!(f, "'{}'", redact(&url.unwrap_or_default()))
            }
            Self::Download { url, .. } => write!(f, "'{}'", redact(url)),
        }
    }
}
