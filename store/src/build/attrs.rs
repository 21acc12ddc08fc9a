//! The attributes by which a derivation instructs the runner: its variables, or with
//! `__structuredAttrs` the JSON object in `__json`.

use bstr::ByteSlice;
use serde_json::{Map, Value};

use crate::format::Derivation;
use nix_exec_base::{Error, Result, Settings};

#[doc(hidden)]
pub struct Attrs<'a> {
    derivation: &'a Derivation,
    pub json: Option<Map<String, Value>>,
}

impl<'a> Attrs<'a> {
    pub fn new(derivation: &'a Derivation) -> Result<Self> {
        let json =
            derivation.var("__json").map(serde_json::from_slice).transpose().map_err(|error| {
                Error::new(format!(
                    "cannot process __json attribute of '{}': {error}",
                    derivation.name
                ))
            })?;
        Ok(Self { derivation, json })
    }

    pub fn wrong_type(&self, name: &str, expected: &str) -> Error {
        Error::new(format!(
            "attribute '{name}' of derivation '{}' must be {expected}",
            self.derivation.name
        ))
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        match self.json.as_ref().map(|json| json.get(name)) {
            None => Ok(self.derivation.var(name).map_or(default, |value| value == b"1")),
            Some(None) => Ok(default),
            Some(Some(Value::Bool(value))) => Ok(*value),
            // These come from zb, which has only strings.
            Some(Some(value)) if name == "__network" => Ok(*value == 1 || *value == "1"),
            Some(Some(_)) => Err(self.wrong_type(name, "a Boolean")),
        }
    }

    pub fn string(&self, name: &str) -> Result<Option<String>> {
        match self.json.as_ref().map(|json| json.get(name)) {
            None => Ok(self.derivation.var(name).map(|value| value.to_str_lossy().into_owned())),
            Some(None) => Ok(None),
            Some(Some(Value::String(value))) => Ok(Some(value.clone())),
            Some(Some(_)) => Err(self.wrong_type(name, "a string")),
        }
    }

    /// A list of strings, or the words of a string.
    pub fn strings(&self, name: &str) -> Result<Option<Vec<String>>> {
        match self.json.as_ref().and_then(|json| json.get(name)) {
            Some(value) if !value.is_string() => self.as_strings(name, value).map(Some),
            _ => Ok(self
                .string(name)?
                .map(|text| text.split_ascii_whitespace().map(str::to_owned).collect())),
        }
    }

    /// `value`, which stands under `name` at any depth, as a list of strings.
    pub fn as_strings(&self, name: &str, value: &Value) -> Result<Vec<String>> {
        let strings = value
            .as_array()
            .and_then(|items| items.iter().map(|it| it.as_str().map(str::to_owned)).collect());
        strings.ok_or_else(|| self.wrong_type(name, "a list of strings"))
    }

    /// The attribute, if there is one, that no runner but ours understands.
    pub fn own_extension(&self) -> Result<Option<&'static str>> {
        if self.strings("__buildSystemDeps")?.is_some_and(|paths| !paths.is_empty()) {
            return Ok(Some("__buildSystemDeps"));
        }
        Ok(self.flag("__network", false)?.then_some("__network"))
    }

    pub fn allows_substitutes(&self, settings: &Settings) -> Result<bool> {
        // What is built from the host's own tools is not what a cache would have under that name.
        let uses_host = self.strings("__buildSystemDeps")?.is_some_and(|paths| !paths.is_empty());
        Ok(!uses_host
            && !self.derivation.is_impure()
            && (settings.always_allow_substitutes()? || self.flag("allowSubstitutes", true)?))
    }
}
