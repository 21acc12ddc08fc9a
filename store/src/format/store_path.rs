//! The names of store objects and of derivation outputs.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::sync::Arc;

use bstr::ByteSlice;

use crate::format::nix32;
use nix_exec_base::bail;
use nix_exec_base::{Context, Result};

/// A sorted set of store paths.
pub type StorePathSet = BTreeSet<StorePath>;

/// The last component of a store object's path: `HASH-NAME`. Cheap to clone.
///
/// It displays without its folder; [`StoreDir`](crate::format::StoreDir) adds that.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct StorePath(Arc<str>);

impl StorePath {
    /// The length of the hash part.
    pub const HASH_LEN: usize = 32;
    const MAX_NAME_LEN: usize = 211;

    /// Reads `HASH-NAME`.
    pub fn from_base_name(base_name: impl AsRef<[u8]>) -> Result<Self> {
        let text = base_name.as_ref().as_bstr();
        let Some((hash, [b'-', name @ ..])) = text.split_at_checked(Self::HASH_LEN) else {
            bail!("'{text}' is not a valid store path: it does not start with a hash and a dash");
        };
        if let Some(&digit) = hash.iter().find(|&&digit| !nix32::is_digit(digit)) {
            bail!("store path '{text}' contains illegal base-32 character '{}'", [digit].as_bstr());
        }
        Self::check_name(name).context(|| format!("path '{text}' is not a valid store path"))?;
        Ok(Self(text.to_str_lossy().into()))
    }

    pub(crate) fn from_digest(digest: &[u8; 20], name: &str) -> Result<Self> {
        Self::check_name(name.as_bytes())?;
        let mut text = [b'-'; Self::HASH_LEN + 1 + Self::MAX_NAME_LEN];
        let text = &mut text[..Self::HASH_LEN + 1 + name.len()];
        text.iter_mut().zip(nix32::digits(digest)).for_each(|(slot, digit)| *slot = digit);
        text[Self::HASH_LEN + 1..].copy_from_slice(name.as_bytes());
        Ok(Self(text.to_str_lossy().into()))
    }

    /// Checks that a store object may be called `name`, and returns it as text.
    pub fn check_name(name: &[u8]) -> Result<&str> {
        let shown = name.as_bstr();
        match name {
            [] => bail!("name must not be empty"),
            _ if name.len() > Self::MAX_NAME_LEN => {
                bail!("name '{shown}' must be no longer than {} characters", Self::MAX_NAME_LEN)
            }
            b"." | b".." => bail!("name '{shown}' is not valid"),
            [b'.', b'-', ..] | [b'.', b'.', b'-', ..] => bail!(
                "name '{shown}' is not valid: first dash-separated component must not be '{}'",
                if name[1] == b'-' { "." } else { ".." }
            ),
            _ => check_characters(name),
        }
    }

    pub(crate) fn is_name_byte(byte: u8) -> bool {
        byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.' | b'_' | b'?' | b'=')
    }

    /// `HASH-NAME`.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The 32 characters before the dash.
    pub fn hash_part(&self) -> &str {
        &self.0[..Self::HASH_LEN]
    }

    /// What follows the dash.
    pub fn name(&self) -> &str {
        &self.0[Self::HASH_LEN + 1..]
    }

    /// Whether the name ends in `.drv`.
    pub fn is_derivation(&self) -> bool {
        self.0.ends_with(".drv")
    }

    /// The name without `.drv`.
    pub fn derivation_name(&self) -> &str {
        self.name().strip_suffix(".drv").unwrap_or(self.name())
    }
}

fn check_characters(name: &[u8]) -> Result<&str> {
    match (name.iter().position(|&byte| !StorePath::is_name_byte(byte)), name.to_str()) {
        (None, Ok(name)) => Ok(name),
        (at, _) => bail!(
            "name '{}' contains illegal character '{}'",
            name.as_bstr(),
            name[at.unwrap_or(0)..].chars().next().unwrap_or_default()
        ),
    }
}

impl std::hash::Hash for StorePath {
    /// The start is a hash already.
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0.as_bytes()[..16]);
    }
}

impl Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The name of one output of a derivation. Cheap to clone, and `out` takes no allocation.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct OutputName(Option<Arc<str>>);

impl OutputName {
    /// `out`.
    pub const OUT: Self = Self(None);

    /// Checks that `name` can be part of a store path.
    pub fn new(name: impl AsRef<[u8]>) -> Result<Self> {
        match name.as_ref() {
            b"out" => Ok(Self::OUT),
            [] => bail!("an output name must not be empty"),
            name => {
                Ok(Self(Some(check_characters(name).context(|| "invalid output name")?.into())))
            }
        }
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        self.0.as_deref().unwrap_or("out")
    }

    /// The name of this output's store path, in a derivation called `derivation`.
    pub fn path_name<'a>(&self, derivation: &'a str) -> Cow<'a, str> {
        self.0.as_ref().map_or(derivation.into(), |name| [derivation, "-", name].concat().into())
    }
}

impl AsRef<[u8]> for OutputName {
    fn as_ref(&self) -> &[u8] {
        self.as_str().as_bytes()
    }
}

impl Ord for OutputName {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_str().cmp(other.as_str())
    }
}

impl PartialOrd for OutputName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Display for OutputName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for OutputName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_checked() {
        for good in ["a", ".a", "...", "a+b-c_d?e=f.g", &"x".repeat(211)] {
            assert_eq!(StorePath::check_name(good.as_bytes()), Ok(good));
        }
        for bad in ["", ".", "..", ".-a", "..-a", "a/b", "a b", "é", &"x".repeat(212)] {
            assert!(StorePath::check_name(bad.as_bytes()).is_err(), "{bad}");
        }
    }

    #[test]
    fn base_names_are_checked() {
        let path = StorePath::from_base_name("xs4l5mv0rfzidxh4d5pigka2nsjpdy1r-a.drv").unwrap();
        assert_eq!((path.name(), path.derivation_name()), ("a.drv", "a"));
        for bad in ["a", "xs4l5mv0rfzidxh4d5pigka2nsjpdy1r-", "es4l5mv0rfzidxh4d5pigka2nsjpdy1r-a"]
        {
            assert!(StorePath::from_base_name(bad).is_err(), "{bad}");
        }
    }
}
