//! `__structuredAttrs` as JSON and as shell code, and the graphs of references that go into them.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Attrs;
use crate::api::Store;
use crate::format::{Derivation, OutputName, PathInfo, StorePathSet};
use nix_exec_base::{Context, Error, Result, bail};

/// What a builder or a shell is given of a derivation that has `__json`.
pub struct StructuredAttrs {
    /// The text of `.attrs.json`. Values keep their spelling, floats above all.
    pub json: String,
    /// The text of `.attrs.sh`.
    pub shell: String,
}

impl StructuredAttrs {
    /// `outputs` has what stands for each output, and `closure` all that the inputs refer to.
    pub fn new<'a>(
        store: &dyn Store,
        derivation: &Derivation,
        outputs: impl Iterator<Item = (&'a OutputName, String)>,
        closure: &StorePathSet,
    ) -> Result<Self> {
        let (attrs, inputs) = (Attrs::new(derivation)?, Inputs { store, closure });
        let json_error =
            |error: serde_json::Error| Error::new(format!("cannot process __json: {error}"));
        let mut json: BTreeMap<String, Box<RawValue>> =
            serde_json::from_slice(derivation.var("__json").unwrap_or_default())
                .map_err(json_error)?;
        let mut set = |name: &str, value: Value| {
            serde_json::value::to_raw_value(&value)
                .map(|raw| _ = json.insert(name.to_owned(), raw))
                .map_err(json_error)
        };
        set("outputs", outputs.map(|(name, path)| (name.as_str(), path)).collect())?;
        let graphs =
            attrs.json.as_ref().and_then(|json| json.get("exportReferencesGraph")?.as_object());
        for (name, paths) in graphs.into_iter().flatten() {
            let paths = match paths {
                Value::String(path) => vec![path.clone()],
                _ => attrs.as_strings("exportReferencesGraph", paths)?,
            };
            set(
                name,
                inputs
                    .graph(&paths)?
                    .iter()
                    .map(|info| inputs.info_json(info))
                    .collect::<Result<_>>()?,
            )?;
        }
        let mut shell = String::new();
        for (name, raw) in json.iter().filter(|(name, _)| is_name(name, "_")) {
            if let Some((flag, value)) =
                shell_value(&serde_json::from_str(raw.get()).map_err(json_error)?)
            {
                let _ = writeln!(shell, "declare {flag}{name}={value}");
            }
        }
        Ok(Self { json: serde_json::to_string(&json).map_err(json_error)?, shell })
    }
}

/// The paths whose references a derivation may ask for.
pub(super) struct Inputs<'a> {
    pub store: &'a dyn Store,
    pub closure: &'a StorePathSet,
}

impl Inputs<'_> {
    /// The closure of `paths` and of the outputs of any derivation in it, sorted by path.
    pub fn graph(&self, paths: &[String]) -> Result<Vec<PathInfo>> {
        let store = self.store;
        let mut roots = StorePathSet::new();
        for path in paths {
            let (root, _) =
                store.dir().split(path.as_bytes()).context(|| "in 'exportReferencesGraph'")?;
            if !self.closure.contains(&root) {
                bail!(
                    "cannot export references of path '{path}' because it is not in the input closure of the derivation"
                );
            }
            roots.insert(root);
        }
        for info in store.closure(&roots)?.iter().filter(|info| info.path.is_derivation()) {
            roots.extend(store.derivation_outputs(&info.path)?.into_values().flatten());
        }
        let mut closure = store.closure(&roots)?;
        closure.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(closure)
    }

    fn info_json(&self, info: &PathInfo) -> Result<Value> {
        let store = self.store;
        let mut json = json!({
            "closureSize": store.closure(&[info.path.clone()].into())?.iter().map(|it| it.nar_size).sum::<u64>(),
            "narHash": info.nar_hash.to_string(),
            "narSize": info.nar_size,
            "path": store.dir().print(&info.path),
            "references": info.references.iter().map(|path| store.dir().print(path)).collect::<Vec<_>>(),
            "valid": true,
        });
        if let Some(address) = info.ca {
            json["ca"] = address.to_string().into();
            json.sort_all_objects();
        }
        Ok(json)
    }
}

/// A letter or `_`, then letters, digits and `others`.
pub(super) fn is_name(text: &str, others: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.chars().all(|char| char.is_ascii_alphanumeric() || others.contains(char))
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// The flag for `declare`, and the value, if bash has a way to hold it.
fn shell_value(value: &Value) -> Option<(&'static str, String)> {
    let (flag, items): (_, Option<String>) = match value {
        Value::Array(items) => {
            ("-a ", items.iter().map(|item| Some(shell_scalar(item)? + " ")).collect())
        }
        Value::Object(items) => (
            "-A ",
            items
                .iter()
                .map(|(key, item)| Some(format!("[{}]={} ", quote(key), shell_scalar(item)?)))
                .collect(),
        ),
        scalar => return Some(("", shell_scalar(scalar)?)),
    };
    Some((flag, format!("({})", items?)))
}

fn shell_scalar(value: &Value) -> Option<String> {
    match value {
        Value::Null => Some("''".to_owned()),
        Value::Bool(value) => Some(if *value { "1" } else { "" }.to_owned()),
        Value::String(text) => Some(quote(text)),
        // Nix goes through C's `float` and `int` here, and builders see the result.
        Value::Number(number) => {
            let whole =
                || number.as_f64().filter(|&it| (it as f32).fract() == 0.0).map(|it| it as i64);
            Some((number.as_i64().or_else(whole)? as i32).to_string())
        }
        Value::Array(_) | Value::Object(_) => None,
    }
}
