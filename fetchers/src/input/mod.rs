//! What to fetch, as Nix's `fetchTree` and flakes name it.
//!
//! An [`Input`] has two spellings, a URL and a set of [`Attrs`]. A [`FlakeRef`] adds a
//! subfolder and two shorthands.

mod attrs;
mod parse;
mod print;
pub(crate) mod url;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use bstr::BString;
use nix_exec_store::{Hash, HashAlgo, StorePath};

use crate::{Error, Result};
pub(crate) use attrs::{attrs_from_json, attrs_to_json};
pub(crate) use parse::{Written, parse_written};
use url::Url;

/// An input spelt as an attribute set.
pub type Attrs = BTreeMap<String, Attr>;

/// A value in [`Attrs`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attr {
    /// A string or a path.
    String(BString),
    /// An integer.
    Int(u64),
    /// A Boolean.
    Bool(bool),
}

/// A source tree or file, and what is claimed about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Input {
    pub(crate) source: Source,
    /// The branch or tag.
    pub(crate) reference: Option<String>,
    /// The name in the store.
    pub(crate) name: Option<String>,
    pub(crate) pins: Pins,
    /// Attributes that change nothing in a fetch, but that a lock file keeps.
    pub(crate) carried: Attrs,
}

/// An [`Input`] and a folder within it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlakeRef {
    pub(crate) input: Input,
    pub(crate) dir: BString,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// A name in a flake registry.
    Indirect(String),
    Path(BString),
    Git(Git),
    Mercurial(Url),
    Forge(Forge),
    /// The URLs of downloads stay as written, because a signature may cover them.
    Tarball(String),
    File(String),
}

/// The switches are optional because an explicit `false` shows in the attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Git {
    pub url: Url,
    pub shallow: Option<bool>,
    pub submodules: Option<bool>,
    pub export_ignore: Option<bool>,
    pub all_refs: Option<bool>,
}

/// A repository that is fetched as an archive from its host's API.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Forge {
    pub kind: ForgeKind,
    pub owner: String,
    pub repo: String,
    pub host: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ForgeKind {
    GitHub,
    GitLab,
    SourceHut,
}

impl ForgeKind {
    fn name(self) -> &'static str {
        match self {
            Self::GitHub => "github",
            Self::GitLab => "gitlab",
            Self::SourceHut => "sourcehut",
        }
    }

    fn from_name(name: &str) -> Option<Self> {
        [Self::GitHub, Self::GitLab, Self::SourceHut].into_iter().find(|kind| kind.name() == name)
    }
}

/// Claims that a fetch must bear out. As in Nix, the hashes are checked when they are used, so
/// `parseFlakeRef` gives back whatever was written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pins {
    pub rev: Option<String>,
    pub nar_hash: Option<String>,
    pub rev_count: Option<u64>,
    pub last_modified: Option<u64>,
}

impl Pins {
    pub fn rev(&self) -> Result<Option<Rev>> {
        self.rev.as_deref().map(str::parse).transpose()
    }

    pub fn nar_hash(&self) -> Result<Option<Hash>> {
        let Some(text) = &self.nar_hash else { return Ok(None) };
        let hash =
            if text.is_empty() { Hash::zero(HashAlgo::Sha256) } else { Hash::parse(text, None)? };
        if hash.algo() != HashAlgo::Sha256 {
            return Err(Error::new("narHash must use SHA-256"));
        }
        Ok(Some(hash))
    }
}

impl Input {
    /// The value of the `type` attribute.
    pub fn type_name(&self) -> &'static str {
        match &self.source {
            Source::Indirect(_) => "indirect",
            Source::Path(_) => "path",
            Source::Git(_) => "git",
            Source::Mercurial(_) => "hg",
            Source::Forge(forge) => forge.kind.name(),
            Source::Tarball(_) => "tarball",
            Source::File(_) => "file",
        }
    }

    /// For a git input, whether it includes submodules.
    pub fn submodules(&self) -> Option<bool> {
        match &self.source {
            Source::Git(git) => Some(git.submodules == Some(true)),
            _ => None,
        }
    }

    /// Whether it is a name to be looked up in the registries.
    pub fn is_indirect(&self) -> bool {
        matches!(self.source, Source::Indirect(_))
    }

    /// Its path, if that counts from the flake whose input it is.
    pub fn relative_path(&self) -> Option<&[u8]> {
        match &self.source {
            Source::Path(path) if !path.starts_with(b"/") => Some(path),
            _ => None,
        }
    }

    pub(crate) fn store_name(&self) -> Result<&str> {
        StorePath::check_name(self.name.as_deref().unwrap_or("source").as_bytes())
    }
}

impl FlakeRef {
    /// The whole tree.
    pub fn input(&self) -> &Input {
        &self.input
    }

    /// The folder of the tree that the flake is in. It is empty for the top.
    pub fn dir(&self) -> &[u8] {
        &self.dir
    }
}

impl From<Input> for FlakeRef {
    /// The flake at the top of the tree.
    fn from(input: Input) -> Self {
        Self { input, dir: BString::default() }
    }
}

impl From<FlakeRef> for Input {
    /// The whole tree, whichever folder of it the flake is in.
    fn from(reference: FlakeRef) -> Self {
        reference.input
    }
}

/// The full name of a commit. It prints as 40 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rev(pub(crate) gix::ObjectId);

impl Rev {
    /// All zeros, which stands for no commit.
    pub const NULL: Self = Self(gix::ObjectId::Sha1([0; 20]));

    /// The first seven digits.
    pub fn short(&self) -> String {
        self.0.to_hex_with_len(7).to_string()
    }
}

impl FromStr for Rev {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let hash = Hash::parse(text, Some(HashAlgo::Sha1))?;
        Ok(Self(gix::ObjectId::from_bytes_or_panic(hash.digest())))
    }
}

impl fmt::Display for Rev {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn is_rev(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The narrow rule for a branch or tag in a URL's path.
fn is_plain_ref(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '@')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_./@+-".contains(c))
}

/// The rule of `git check-ref-format`.
pub(crate) fn is_git_ref(text: &str) -> bool {
    let bad_part = |part: &str| part.is_empty() || part.starts_with('.') || part.ends_with(".lock");
    !(text.split('/').any(bad_part)
        || text.contains(|c: char| c.is_ascii_control() || " :?^~[\\*".contains(c))
        || text.contains("..")
        || text.contains("@{")
        || text.ends_with('.')
        || text == "@")
}

pub(crate) fn is_flake_id(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
}
