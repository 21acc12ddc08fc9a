//! What a builder is told: its command line, its variables, and the files in its folder.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use bstr::{BString, ByteSlice};

use super::job::Build;
use super::structured::{Inputs, StructuredAttrs, is_name};
use crate::api::Store;
use crate::format::Hash;
use crate::format::derivation::Addressing;
use crate::fs::set_mode;
use crate::protocol::export::registration;
use crate::sandbox::Program;
use nix_exec_base::bail;
use nix_exec_base::settings::BuilderEnv;
use nix_exec_base::{Context, Result};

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
    let is_fixed = matches!(build.job.derivation.addressing()?, Addressing::Fixed(_));
    facts.extend(is_fixed.then(|| ("NIX_OUTPUT_CHECKED".into(), "1".into())));
    if is_fixed || build.job.derivation.is_impure() {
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
        for (name, value) in job.derivation.variables() {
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
            let text: String = Inputs { store, closure: &self.build.inputs }
                .graph(std::slice::from_ref(path))?
                .iter()
                .map(|info| registration(store.dir(), info, false))
                .collect();
            self.write(file, text.as_bytes())?;
        }
        Ok(variables)
    }

    /// `.attrs.json` and `.attrs.sh`.
    fn structured_attrs(&self) -> Result<Variables> {
        let Build { store, job, scratch_outputs, .. } = self.build;
        let outputs = scratch_outputs.iter().map(|(name, path)| (name, store.dir().print(path)));
        let StructuredAttrs { json, shell } =
            StructuredAttrs::new(store, &job.derivation, outputs, &self.build.inputs)?;
        Ok(Variables::from([
            ("NIX_ATTRS_JSON_FILE".into(), self.write(".attrs.json", json.as_bytes())?),
            ("NIX_ATTRS_SH_FILE".into(), self.write(".attrs.sh", shell.as_bytes())?),
        ]))
    }
}
