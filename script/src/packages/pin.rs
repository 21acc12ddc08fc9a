//! `#!nixpkgs REFERENCE`: packages from a flake reference.

use std::path::Path;

use bstr::ByteSlice;
use nix_exec_base::{Error, Result};
use nix_exec_fetchers::{Attr, FlakeRef};

use crate::recipe;

/// A flake reference, with its text, which keeps what printing it would leave out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pin {
    text: String,
    reference: FlakeRef,
}

impl Pin {
    pub fn parse(text: &[u8]) -> Result<Self> {
        let reference = FlakeRef::parse_input(text, true)?;
        let text = text.to_str().map_err(|_| Error::new("a flake reference must be UTF-8"))?;
        Ok(Self { text: text.into(), reference })
    }

    /// The same, with a relative path made absolute.
    pub fn counted_from(self, folder: &Path) -> Result<Self> {
        let Some(path) = self.reference.input().relative_path() else { return Ok(self) };
        let path = [folder.as_os_str().as_encoded_bytes(), b"/", path].concat();
        let mut attrs = self.reference.to_attrs();
        attrs
            .insert("path".into(), Attr::String(nix_exec_evaluator::Path::normalize(&path).into()));
        Self::parse(FlakeRef::from_attrs(attrs)?.to_url()?.as_bytes())
    }

    /// The code for its packages: its `default.nix`, which can take a `config`, or else its outputs.
    pub fn packages(&self, config: Option<&str>) -> String {
        let text = recipe::string(self.text.as_bytes());
        let imported = match config {
            Some(config) => format!("import source {config}"),
            None => "if builtins.pathExists \"${source}/default.nix\" && builtins.isFunction (import source) then
      import source { }
    else
      (builtins.getFlake reference).legacyPackages.${builtins.currentSystem}"
                .into(),
        };
        format!(
            "let
      reference = {};
      parts = builtins.parseFlakeRef reference;
      source = \"${{builtins.fetchTree (removeAttrs parts [ \"dir\" ])}}/${{parts.dir or \"\"}}\";
    in
    {imported}",
            text.as_bstr()
        )
    }
}
