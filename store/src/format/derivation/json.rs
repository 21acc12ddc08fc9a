//! Derivations in the JSON of `nix derivation show` and `nix derivation add`.

use bstr::{BString, ByteSlice};
use serde_json::{Map, Value, json};

use super::{Derivation, InputOutputs, Inputs, Output, check_input_depth};
use crate::format::{CaMethod, ContentAddress, Hash, OutputName, StoreDir};
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result};

impl Derivation {
    /// Fails if a string is not UTF-8, which JSON cannot hold.
    pub fn to_json(&self, dir: &StoreDir) -> Result<Value> {
        let text = |bytes: &BString| match bytes.to_str() {
            Ok(text) => Ok(text.to_owned()),
            Err(_) => Err(Error::new(format!(
                "derivation '{}' cannot be shown as JSON: {bytes:?} is not UTF-8",
                self.name
            ))),
        };
        let env = self.variables().map(|(name, value)| Ok((text(name)?, text(value)?.into())));
        let outputs = self
            .outputs
            .iter()
            .map(|(name, it)| (name.to_string(), output_json(dir, it, self.is_impure())));
        let inputs =
            self.inputs.derivations.iter().map(|(path, it)| (dir.print(path), input_json(it)));
        Ok(json!({
            "args": self.args.iter().map(text).collect::<Result<Vec<_>>>()?,
            "builder": text(&self.builder)?,
            "env": env.collect::<Result<Map<_, _>>>()?,
            "inputDrvs": inputs.collect::<Map<_, _>>(),
            "inputSrcs": self.inputs.sources.iter().map(|path| dir.print(path)).collect::<Vec<_>>(),
            "name": self.name,
            "outputs": outputs.collect::<Map<_, _>>(),
            "system": text(&self.system)?,
        }))
    }

    /// The inverse of [`to_json`](Self::to_json). A fixed output may leave out its path.
    pub fn from_json(dir: &StoreDir, json: &Value) -> Result<Self> {
        let bytes = |value: &Value| string(value).map(BString::from);
        let name = field(json, "name", string)?;
        let output = |key: &str, value: &Value| {
            let key = OutputName::new(key)?;
            let output = read_output(dir, &key.path_name(name), value)?;
            Ok((key, (output, value["impure"] == true)))
        };
        let input = |key: &str, value: &Value| match dir.parse(key)? {
            path if path.is_derivation() => Ok((path, read_input(value, 0)?)),
            _ => bail!("it is not a derivation"),
        };
        let derivation = Self {
            name: name.to_owned(),
            outputs: Default::default(),
            inputs: Inputs {
                sources: field(json, "inputSrcs", |it| array(it, |it| dir.parse(string(it)?)))?,
                derivations: field(json, "inputDrvs", |it| object(it, input))?,
            },
            system: field(json, "system", bytes)?,
            builder: field(json, "builder", bytes)?,
            args: field(json, "args", |it| array(it, bytes))?,
            env: field(json, "env", |it| object(it, |key, value| Ok((key.into(), bytes(value)?))))?,
        };
        let derivation =
            derivation.with_outputs(field(json, "outputs", |it| object(it, output))?)?;
        derivation.addressing()?;
        Ok(derivation)
    }
}

fn output_json(dir: &StoreDir, output: &Output, is_impure: bool) -> Value {
    match output {
        Output::InputAddressed(path) => json!({ "path": dir.print(path) }),
        Output::Fixed(path, ContentAddress { method, hash }) => json!({
            "hash": hash.to_base16(),
            "hashAlgo": hash.algo().name(),
            "method": method.name(),
            "path": dir.print(path),
        }),
        Output::Floating(method, algo) if is_impure => {
            json!({ "hashAlgo": algo.name(), "impure": true, "method": method.name() })
        }
        Output::Floating(method, algo) => {
            json!({ "hashAlgo": algo.name(), "method": method.name() })
        }
        Output::Deferred => json!({}),
    }
}

fn input_json(node: &InputOutputs) -> Value {
    let dynamic = node.dynamic.iter().map(|(name, next)| (name.to_string(), input_json(next)));
    json!({
        "dynamicOutputs": dynamic.collect::<Map<_, _>>(),
        "outputs": node.outputs.iter().map(OutputName::as_str).collect::<Vec<_>>(),
    })
}

fn read_output(dir: &StoreDir, path_name: &str, json: &Value) -> Result<Output> {
    let mut keys: Vec<&str> = object(json, |key, _| Ok(key))?;
    keys.sort_unstable();
    let path = || field(json, "path", |it| dir.parse(string(it)?));
    let method = || field(json, "method", |it| string(it)?.parse::<CaMethod>());
    let algo = || field(json, "hashAlgo", |it| string(it)?.parse());
    Ok(match keys[..] {
        [] => Output::Deferred,
        ["path"] => Output::InputAddressed(path()?),
        ["hashAlgo", "method"] | ["hashAlgo", "impure", "method"] => {
            Output::Floating(method()?, algo()?)
        }
        ["hash", "hashAlgo", "method"] | ["hash", "hashAlgo", "method", "path"] => {
            let hash = Hash::parse(field(json, "hash", string)?, Some(algo()?))?;
            let address = ContentAddress { method: method()?, hash };
            let expected = dir.fixed_path(path_name, &address)?;
            if keys.contains(&"path") && path()? != expected {
                bail!("the path does not match the hash; it should be '{}'", dir.print(&expected));
            }
            Output::Fixed(expected, address)
        }
        _ => bail!("no kind of output has the fields {keys:?}"),
    })
}

fn read_input(json: &Value, depth: usize) -> Result<InputOutputs> {
    check_input_depth(depth)?;
    let next =
        |key: &str, value: &Value| Ok((OutputName::new(key)?, read_input(value, depth + 1)?));
    Ok(InputOutputs {
        outputs: field(json, "outputs", |it| array(it, |it| OutputName::new(string(it)?)))?,
        dynamic: field(json, "dynamicOutputs", |it| object(it, next))?,
    })
}

fn field<'a, T>(
    json: &'a Value,
    key: &str,
    read: impl FnOnce(&'a Value) -> Result<T>,
) -> Result<T> {
    let Some(value) = json.get(key) else { bail!("the field '{key}' is missing") };
    read(value).context(|| format!("in '{key}'"))
}

fn string(json: &Value) -> Result<&str> {
    json.as_str().ok_or_else(|| Error::new(format!("expected a string, found {json}")))
}

fn array<T, C: FromIterator<T>>(json: &Value, item: impl Fn(&Value) -> Result<T>) -> Result<C> {
    let Some(items) = json.as_array() else { bail!("expected a list, found {json}") };
    items.iter().map(item).collect()
}

fn object<'a, T, C: FromIterator<T>>(
    json: &'a Value,
    entry: impl Fn(&'a str, &'a Value) -> Result<T>,
) -> Result<C> {
    let Some(entries) = json.as_object() else { bail!("expected a set, found {json}") };
    entries.iter().map(|(key, value)| entry(key, value).context(|| format!("in '{key}'"))).collect()
}
