//! What `--store` takes.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::format::StoreDir;
use nix_exec_base::bail;
use nix_exec_base::settings::parse_flag;
use nix_exec_base::{Error, Result};

/// The address of a store: `SCHEME://LOCATION?KEY=VALUE&…`.
///
/// The words `auto`, `embedded` and `local` are schemes with no location, `daemon` is `unix://`,
/// and a folder is `local://FOLDER`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreUri {
    /// What comes before `://`.
    pub scheme: String,
    /// The host, the path or both, as written.
    pub location: String,
    /// The parameters, decoded.
    pub params: BTreeMap<String, String>,
}

impl StoreUri {
    /// One parameter, unless it is empty.
    pub fn param(&self, key: &str) -> Option<&str> {
        self.params.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// A Boolean parameter, which is off unless it is given.
    pub(crate) fn flag(&self, key: &str) -> Result<bool> {
        parse_flag(self.params.get(key).map_or("false", String::as_str)).ok_or_else(|| {
            Error::new(format!("the store's parameter '{key}' must be 'true' or 'false'"))
        })
    }

    /// The folder that its paths are named in: the parameter `store`, or the environment's.
    pub fn store_dir(&self) -> Result<StoreDir> {
        self.param("store").map_or_else(StoreDir::from_environment, StoreDir::new)
    }
}

impl FromStr for StoreUri {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // What was not UTF-8 in a setting has become this, and would name another folder.
        if text.contains(char::REPLACEMENT_CHARACTER) {
            let base = text.split('?').next().unwrap_or(text);
            bail!("the address of the store '{base}' is not UTF-8; reach it by a name that is");
        }
        let (base, query) = text.split_once('?').unwrap_or((text, ""));
        let (scheme, location) = match base {
            "" | "auto" => ("auto", ""),
            "embedded" | "local" => (base, ""),
            "daemon" => ("unix", ""),
            _ => match base.split_once("://") {
                Some(parts) => parts,
                None if base.contains('/') => ("local", base),
                None => bail!(
                    "cannot parse Nix store '{text}'; try 'auto', 'embedded', 'daemon', a URL or a folder such as './{base}'"
                ),
            },
        };
        let mut params = BTreeMap::new();
        for param in query.split('&').filter(|param| !param.is_empty()) {
            let Some((key, value)) = param.split_once('=') else {
                bail!(
                    "the parameter '{param}' of the store '{base}' has no value; write '{param}=VALUE'"
                );
            };
            let Ok(value) = percent_decode_str(value).decode_utf8() else {
                bail!("the parameter '{key}' of the store '{base}' is not UTF-8");
            };
            params.insert(key.to_owned(), value.into_owned());
        }
        Ok(Self { scheme: scheme.to_ascii_lowercase(), location: location.to_owned(), params })
    }
}

impl Display for StoreUri {
    /// Without the parameters, which may name secrets.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.scheme.as_str(), self.location.as_str()) {
            ("unix", "") => f.write_str("daemon"),
            (word @ ("auto" | "embedded" | "local"), "") => f.write_str(word),
            (scheme, location) => write!(f, "{scheme}://{location}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_folders_and_urls() {
        let parse = |text: &str| text.parse::<StoreUri>().map(|uri| uri.to_string());
        for same in ["auto", "embedded", "daemon", "dummy://", "ssh-ng://me@host"] {
            assert_eq!(parse(same).as_deref(), Ok(same));
        }
        assert_eq!(parse("./a?x=1").as_deref(), Ok("local://./a"));
        assert!(parse("nonsense").is_err() && parse("local?root").is_err());
        let uri: StoreUri = "local?root=/a%20b&state=".parse().unwrap();
        assert_eq!((uri.param("root"), uri.param("state")), (Some("/a b"), None));
    }
}
