//! Addresses that follow from what a store object holds.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::format::{Hash, HashAlgo};
use nix_exec_base::bail;
use nix_exec_base::{Error, Result};

/// What is hashed to address a store object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CaMethod {
    /// The bytes of one plain file, which may not refer to anything.
    Flat,
    /// The NAR of a tree; also called "recursive".
    Nar,
    /// The bytes of one plain file that may refer to other paths: `toFile` and `.drv` files.
    Text,
}

impl CaMethod {
    /// `flat`, `nar` or `text`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Flat => "flat",
            Self::Nar => "nar",
            Self::Text => "text",
        }
    }

    /// What stands before the algorithm in a `.drv`: nothing, `r:` or `text:`.
    pub const fn prefix(self) -> &'static str {
        match self {
            Self::Flat => "",
            Self::Nar => "r:",
            Self::Text => "text:",
        }
    }

    /// Reads a [prefix](Self::prefix) and an algorithm, such as `r:sha256`.
    pub fn parse_with_algo(text: &str) -> Result<(Self, HashAlgo)> {
        let (method, algo) = [Self::Nar, Self::Text]
            .into_iter()
            .find_map(|method| Some((method, text.strip_prefix(method.prefix())?)))
            .unwrap_or((Self::Flat, text));
        Ok((method, algo.parse()?))
    }
}

impl FromStr for CaMethod {
    type Err = Error;

    /// Reads an `outputHashMode`.
    fn from_str(name: &str) -> Result<Self> {
        Ok(match name {
            "flat" => Self::Flat,
            "nar" | "recursive" => Self::Nar,
            "text" => Self::Text,
            _ => bail!("unknown hash mode '{name}', expect 'flat', 'nar', 'recursive' or 'text'"),
        })
    }
}

/// A method and the hash it gave. It is spelt `text:sha256:…`, `fixed:r:sha256:…` or `fixed:md5:…`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ContentAddress {
    /// What was hashed.
    pub method: CaMethod,
    /// The result.
    pub hash: Hash,
}

impl ContentAddress {
    /// What a fixed output is known by, both in its path and to its dependants.
    pub(crate) fn fixed_output_fingerprint(&self) -> String {
        let Self { method, hash } = self;
        ["fixed:out:", method.prefix(), hash.algo().name(), ":", &hash.to_base16(), ":"].concat()
    }
}

impl Display for ContentAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fixed = if self.method == CaMethod::Text { "" } else { "fixed:" };
        write!(f, "{fixed}{}{}", self.method.prefix(), self.hash)
    }
}

impl FromStr for ContentAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (method, hash) =
            [("text:", CaMethod::Text), ("fixed:r:", CaMethod::Nar), ("fixed:", CaMethod::Flat)]
                .into_iter()
                .find_map(|(prefix, method)| Some((method, text.strip_prefix(prefix)?)))
                .ok_or_else(|| Error::new(format!("'{text}' is not a content address")))?;
        Ok(Self { method, hash: Hash::parse(hash, None)? })
    }
}
