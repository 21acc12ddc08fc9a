//! Bytes that are stored and shown as text where they can be.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// A string or a file's name, which need not be UTF-8.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Written", into = "Written")]
pub(crate) struct Text(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Written {
    Utf8(String),
    Other { bytes: Vec<u8> },
}

impl From<Text> for Written {
    fn from(text: Text) -> Self {
        String::from_utf8(text.0)
            .map_or_else(|error| Self::Other { bytes: error.into_bytes() }, Self::Utf8)
    }
}

impl From<Written> for Text {
    fn from(written: Written) -> Self {
        match written {
            Written::Utf8(text) => Self(text.into()),
            Written::Other { bytes } => Self(bytes),
        }
    }
}

impl Text {
    pub fn of(text: impl AsRef<OsStr>) -> Self {
        Self(text.as_ref().as_bytes().into())
    }

    pub fn as_path(&self) -> &Path {
        Path::new(self)
    }
}

impl std::ops::Deref for Text {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<OsStr> for Text {
    fn as_ref(&self) -> &OsStr {
        OsStr::from_bytes(self)
    }
}

impl std::fmt::Display for Text {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.as_path().display().fmt(f)
    }
}
