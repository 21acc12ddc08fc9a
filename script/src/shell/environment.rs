//! From a derivation to its variables and files.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::{BString, ByteSlice};
use nix_exec_builtins::{IntoEval, Session, select};
use nix_exec_evaluator::{Error, ErrorKind, Evaluator, Origin, Result};
use nix_exec_store::{
    Derivation, DerivingPath, OutputName, Store, StorePath, StorePathSet, StructuredAttrs, Target,
    placeholder,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Attributes with code that stdenv's set-up runs.
const SET_UP_HOOKS: &[&str] = &["addInputsHook", "postHook", "preHook", "userHook"];
/// Attributes with paths that it takes code from.
const SET_UP_SOURCES: &[&str] =
    &["buildInputs", "nativeBuildInputs", "propagatedBuildInputs", "propagatedNativeBuildInputs"];

/// Where a shell's bash comes from.
pub enum Bash {
    /// A path, or a name to look for on `PATH`.
    Program(OsString),
    /// The output of a derivation.
    Package(DerivingPath),
    /// A variable of the shell's own derivation.
    InVariable(&'static str),
    /// `PATH`, for this reason.
    Fallback(String),
}

impl Bash {
    /// `bashInteractive` of `<nixpkgs>`, if there is one.
    pub fn of_nixpkgs(ev: &Evaluator) -> Result<Self> {
        let find = || {
            let bash =
                ev.parse("(import <nixpkgs> { }).bashInteractive", Origin::text("bash", "/"))?;
            select::output_of(ev, ev.force_attrs(bash)?)
        };
        match find() {
            Ok((path, _)) => Ok(Self::Package(DerivingPath::from(path).output(OutputName::OUT))),
            Err(error) if error.kind() == ErrorKind::Interrupted => Err(error),
            Err(error) => Ok(Self::Fallback(error.message().to_string())),
        }
    }
}

/// What must be in the store for a derivation's shell.
pub struct Plan {
    derivation: Derivation,
    /// Its inputs that are outputs, but for those that were excluded.
    outputs: Vec<DerivingPath>,
    bash: Bash,
}

/// What a derivation gives its shell.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Environment {
    pub bash: OsString,
    /// What to say on each run.
    pub notice: Option<String>,
    pub variables: Vec<(OsString, OsString)>,
    pub files: Vec<File>,
    /// The shell code for structured attributes.
    pub declarations: String,
    /// All the code that its set-up runs is in the store's files.
    pub has_fixed_set_up: bool,
}

/// A file in the shell's temporary folder.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct File {
    /// It is set to the file's path.
    pub variable: OsString,
    pub name: String,
    pub contents: OsString,
}

impl Plan {
    /// Inputs whose `.drv` path has a match of a pattern in `excluded` are left out.
    pub fn new(
        ev: &Evaluator,
        path: &StorePath,
        bash: Bash,
        excluded: &[OsString],
    ) -> Result<Self> {
        const MATCHES: &str = "pattern: text: builtins.length (builtins.split pattern text) > 1";
        let store = Session::of(ev).store().store().into_eval()?;
        if store.real_dir().is_none() {
            return Err(store.unsupported("run programs on this machine")).into_eval();
        }
        store.add_temp_roots(&[path.clone()].into()).into_eval()?;
        let derivation = store.read_derivation(path).into_eval()?;
        let mut outputs = derivation.inputs.built();
        for pattern in excluded {
            let matches = ev.parse(MATCHES, Origin::text("--exclude", "/"))?;
            for output in std::mem::take(&mut outputs) {
                let (pattern, text) = (pattern.as_encoded_bytes(), store.dir().print(&output.root));
                if !ev.force_bool(ev.call(matches, &[ev.string(pattern), ev.string(text)])?)? {
                    outputs.push(output);
                }
            }
        }
        Ok(Self { derivation, outputs, bash })
    }

    /// The outputs, then bash, then the sources.
    fn targets(&self) -> Vec<Target> {
        let bash = if let Bash::Package(bash) = &self.bash { Some(bash) } else { None };
        let outputs = self.outputs.iter().chain(bash).cloned().map(Target::from);
        outputs.chain(self.derivation.inputs.sources.iter().cloned().map(Target::Path)).collect()
    }

    /// Says what would be built or fetched.
    pub fn report(&self, ev: &Evaluator) -> Result<()> {
        let (session, targets) = (Session::of(ev), self.targets());
        let (store, log) =
            (session.store().store().into_eval()?.clone(), session.config().log.clone());
        session.blocking(ev, move |cancel| {
            store.missing(&targets, cancel).and_then(|it| it.report(&*store, &log)).into_eval()
        })
    }

    /// Also gives the paths that the environment needs.
    pub(super) fn build(self, ev: &Evaluator) -> Result<(Environment, StorePathSet)> {
        let (session, targets) = (Session::of(ev), self.targets());
        let store = session.store().store().into_eval()?;
        let builder = store.clone();
        let built =
            session.blocking(ev, move |cancel| builder.realise(&targets, cancel).into_eval())?;
        let built: Vec<_> = built.into_iter().flat_map(|outputs| outputs.into_values()).collect();

        let Self { mut derivation, outputs, bash } = self;
        for (placeholder, path) in outputs.iter().map(DerivingPath::placeholder).zip(&built) {
            let (Some(placeholder), path) = (placeholder, store.dir().print(path)) else {
                continue;
            };
            for value in derivation.env.values_mut().filter(|it| it.contains_str(&placeholder)) {
                *value = value.replace(&placeholder, &path).into();
            }
        }
        let (bash, notice) = match (bash, built.get(outputs.len())) {
            (Bash::Program(program), _) => (program, None),
            (Bash::Package(_), Some(path)) => {
                ((store.dir().print(path) + "/bin/bash").into(), None)
            }
            (Bash::Package(_), None) => {
                return Err(Error::other("the build of bash made no output"));
            }
            (Bash::InVariable(name), _) => {
                (os_string(derivation.var(name).unwrap_or_default()), None)
            }
            (Bash::Fallback(reason), _) => {
                ("bash".into(), Some(format!("will use bash from your environment: {reason}")))
            }
        };
        // An input that was left out may come or go.
        let is_whole = outputs.len() == derivation.inputs.built().len();
        let paths = built.into_iter().chain(derivation.inputs.sources.iter().cloned()).collect();
        let environment = Environment::new(&**store, &derivation, &paths, bash).into_eval()?;
        let has_fixed_set_up = is_whole && environment.has_fixed_set_up;
        Ok((Environment { notice, has_fixed_set_up, ..environment }, paths))
    }
}

impl Environment {
    fn new(
        store: &dyn Store,
        derivation: &Derivation,
        inputs: &StorePathSet,
        bash: OsString,
    ) -> nix_exec_base::Result<Self> {
        let (mut variables, mut files, mut declarations) = (Vec::new(), Vec::new(), String::new());
        let mut add_file = |variable: &[u8], name: String, contents: &[u8]| {
            files.push(File { variable: os_string(variable), name, contents: os_string(contents) });
        };
        let as_files: Vec<_> = derivation
            .var("passAsFile")
            .unwrap_or_default()
            .fields_with(|it| it.is_ascii_whitespace())
            .collect();
        let mut numbers = 0..;
        for (name, value) in derivation.variables() {
            match as_files.contains(&name.as_slice()).then(|| numbers.next()).flatten() {
                Some(number) => {
                    add_file(&[name, &b"Path"[..]].concat(), format!(".attr-{number}"), value)
                }
                None => variables.push((os_string(name), os_string(value))),
            }
        }
        if derivation.var("__json").is_some() {
            let closure = store.closure(inputs)?.into_iter().map(|info| info.path).collect();
            let outputs = derivation.outputs.keys().map(|name| (name, placeholder(name.as_str())));
            let attrs = StructuredAttrs::new(store, derivation, outputs, &closure)?;
            add_file(b"NIX_ATTRS_JSON_FILE", ".attrs.json".into(), attrs.json.as_bytes());
            add_file(b"NIX_ATTRS_SH_FILE", ".attrs.sh".into(), attrs.shell.as_bytes());
            declarations = attrs.shell;
        }
        let has_fixed_set_up = has_fixed_set_up(store, derivation);
        Ok(Self { bash, notice: None, variables, files, declarations, has_fixed_set_up })
    }
}

fn has_fixed_set_up(store: &dyn Store, derivation: &Derivation) -> bool {
    let json = derivation.var("__json").and_then(|text| serde_json::from_slice::<Value>(text).ok());
    let words = |name: &str| -> Vec<BString> {
        match json.as_ref().map(|json| &json[name]) {
            Some(Value::Array(items)) => {
                items.iter().filter_map(Value::as_str).map(Into::into).collect()
            }
            Some(value) => {
                value.as_str().unwrap_or_default().split_whitespace().map(Into::into).collect()
            }
            None => derivation
                .var(name)
                .unwrap_or_default()
                .fields_with(char::is_whitespace)
                .map(Into::into)
                .collect(),
        }
    };
    let is_stored = |path: &BString| store.dir().split(path.as_slice()).is_ok();
    words("stdenv").first().is_some_and(is_stored)
        && SET_UP_SOURCES.iter().all(|name| words(name).iter().all(is_stored))
        && SET_UP_HOOKS
            .iter()
            .all(|name| words(name).is_empty() && words(&format!("{name}s")).is_empty())
}

fn os_string(bytes: &[u8]) -> OsString {
    OsString::from_vec(bytes.into())
}
