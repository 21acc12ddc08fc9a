//! What a builder is told: its command line, its variables, and the files in its folder.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use bstr::{BString, ByteSlice};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::job::Build;
use crate::api::Store;
use crate::format::derivation::Addressing;
use crate::format::{Hash, PathInfo, StorePathSet};
use crate::fs::set_mode;
use crate::protocol::export::registration;
use crate::sandbox::Program;
use nix_exec_base::bail;
use nix_exec_base::settings::BuilderEnv;
use nix_exec_base::{Context, Error, Result};

type Variables = BTreeMap<BString, BString>;

/// Fills `folder`, which the builder will know as `inside`, and yields the program to run.
pub(super) fn prepare(build: &Build<'_>, folder: &Path, inside: &Path) -> Result<Program> {
    let derivation = &build.job.derivation;
    let files = Files { build, folder, inside };
    let own = match build.attrs.json {
        Some(_) => files.structured_attrs()?,
        None => files.plain_attrs()?,
    };
    let fill = |text: &BString| build.replacements.apply(text);
    let env = variables(build, own, inside)?;
    let env: Vec<_> =
        env.iter().map(|(name, value)| [fill(name), fill(value)].join(&b'=')).collect();
    let args: Vec<_> = derivation.args.iter().map(fill).collect();
    let narrow = derivation.system == "i686-linux" && cfg!(target_arch = "x86_64");
    let filtered = build.store.config().settings.filter_syscalls()?;
    Ok(Program::new(&fill(&derivation.builder), &args, &env, narrow)?.filtered(filtered))
}

/// The derivation's `own` variables, between the defaults below them and the facts above them.
fn variables(build: &Build<'_>, own: Variables, top: &Path) -> Result<Variables> {
    let settings = &build.store.config().settings;
    let zb = settings.builder_env()? == BuilderEnv::Zb;
    let top = top.as_os_str().as_bytes();
    let store = build.store.dir().as_str().as_bytes();
    let cores = settings.build_cores()?.to_string();
    let collect = |pairs: &[(&str, &[u8])]| {
        pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect::<Variables>()
    };

    let mut defaults = collect(&[
        ("HOME", b"/homeless-shelter"),
        ("NIX_BUILD_CORES", cores.as_bytes()),
        ("NIX_STORE", store),
        ("PATH", b"/path-not-set"),
    ]);
    let mut facts = collect(
        &["NIX_BUILD_TOP", "PWD", "TEMP", "TEMPDIR", "TMP", "TMPDIR"].map(|name| (name, top)),
    );
    if matches!(build.job.derivation.addressing()?, Addressing::Fixed(_)) {
        facts.insert("NIX_OUTPUT_CHECKED".into(), "1".into());
        for name in build.attrs.strings("impureEnvVars")?.unwrap_or_default() {
            let value = std::env::var_os(&name).unwrap_or_default().into_vec();
            facts.insert(name.into(), value.into());
        }
    }
    facts.extend(collect(&[("NIX_LOG_FD", b"2"), ("TERM", b"xterm-256color")]));
    let layers = if zb {
        defaults.extend(collect(&[
            ("HOME", b"/home-not-set"),
            ("ZB_BUILD_CORES", cores.as_bytes()),
            ("ZB_BUILD_TOP", top),
            ("ZB_STORE", store),
        ]));
        [defaults, facts, own]
    } else {
        [defaults, own, facts]
    };
    Ok(layers.into_iter().flatten().collect())
}

struct Files<'a> {
    build: &'a Build<'a>,
    folder: &'a Path,
    inside: &'a Path,
}

impl Files<'_> {
    /// Yields the file's name as the builder sees it.
    fn write(&self, name: &str, contents: &[u8]) -> Result<BString> {
        let path = self.folder.join(name);
        fs::write(&path, self.build.replacements.apply(contents)).at("writing", &path)?;
        set_mode(&path, 0o644).at("writing", &path)?;
        Ok(self.inside.join(name).into_os_string().into_vec().into())
    }

    /// `passAsFile` and `exportReferencesGraph`.
    fn plain_attrs(&self) -> Result<Variables> {
        let Build { attrs, store, job, .. } = self.build;
        let as_files = attrs.strings("passAsFile")?.unwrap_or_default();
        let mut variables = Variables::new();
        for (name, value) in &job.derivation.env {
            if as_files.iter().any(|listed| name == listed) {
                let path =
                    self.write(&format!(".attr-{}", Hash::sha256(name).to_nix32()), value)?;
                variables.insert([name.as_bytes(), b"Path"].concat().into(), path);
            } else {
                variables.insert(name.clone(), value.clone());
            }
        }
        let words = attrs.strings("exportReferencesGraph")?.unwrap_or_default();
        let (graphs, []) = words.as_chunks() else {
            bail!("odd number of tokens in 'exportReferencesGraph': '{}'", words.join(" "));
        };
        for [file, path] in graphs {
            if !is_name(file, "_.-") {
                bail!("invalid file name '{file}' in 'exportReferencesGraph'");
            }
            let text: String = self
                .graph(std::slice::from_ref(path))?
                .iter()
                .map(|info| registration(store.dir(), info, false))
                .collect();
            self.write(file, text.as_bytes())?;
        }
        Ok(variables)
    }

    /// `.attrs.json` and `.attrs.sh`. Values keep their spelling, floats above all.
    fn structured_attrs(&self) -> Result<Variables> {
        let Build { attrs, store, job, scratch_outputs, .. } = self.build;
        let json_error =
            |error: serde_json::Error| Error::new(format!("cannot process __json: {error}"));
        let mut json: BTreeMap<String, Box<RawValue>> =
            serde_json::from_slice(job.derivation.var("__json").unwrap_or_default())
                .map_err(json_error)?;
        let mut set = |name: &str, value: Value| {
            serde_json::value::to_raw_value(&value)
                .map(|raw| _ = json.insert(name.to_owned(), raw))
                .map_err(json_error)
        };
        set(
            "outputs",
            scratch_outputs
                .iter()
                .map(|(name, path)| (name.as_str(), store.dir().print(path)))
                .collect(),
        )?;
        let graphs =
            attrs.json.as_ref().and_then(|json| json.get("exportReferencesGraph")?.as_object());
        for (name, paths) in graphs.into_iter().flatten() {
            let paths = match paths {
                Value::String(path) => vec![path.clone()],
                _ => attrs.as_strings("exportReferencesGraph", paths)?,
            };
            set(
                name,
                self.graph(&paths)?
                    .iter()
                    .map(|info| self.info_json(info))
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
        Ok(Variables::from([
            (
                "NIX_ATTRS_JSON_FILE".into(),
                self.write(".attrs.json", &serde_json::to_vec(&json).map_err(json_error)?)?,
            ),
            ("NIX_ATTRS_SH_FILE".into(), self.write(".attrs.sh", shell.as_bytes())?),
        ]))
    }

    /// The closure of `paths` and of the outputs of any derivation in it, sorted by path.
    fn graph(&self, paths: &[String]) -> Result<Vec<PathInfo>> {
        let store = &self.build.store;
        let mut roots = StorePathSet::new();
        for path in paths {
            let (root, _) =
                store.dir().split(path.as_bytes()).context(|| "in 'exportReferencesGraph'")?;
            if !self.build.inputs.contains(&root) {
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
        let store = &self.build.store;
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
fn is_name(text: &str, others: &str) -> bool {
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
