//! From nix-shell's flags to the one derivation that they mean.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_base::links::{LastLink, resolve_path};
use nix_exec_base::settings::variable;
use nix_exec_base::{Context, Settings};
use nix_exec_builtins::{
    IntoEval, Session, load_file, parse_text, resolve_argument, select, shell_file,
};
use nix_exec_evaluator::{Attrs, Error, Evaluator, Origin, Result, Value, View};
use nix_exec_script::shell::{Bash, Plan};
use nix_exec_store::StorePath;

use super::shebang::Script;
use crate::tools::expressions::Expressions;
use crate::tools::realising::parse_target;

/// All that a shell depends on besides what evaluation reads: the key that it is remembered by.
#[derive(Debug)]
pub struct Request {
    inputs: Vec<Input>,
    expressions: Expressions,
    /// Where relative paths in expressions count from, if not from the working folder.
    base: Option<PathBuf>,
    excluded: Vec<OsString>,
    bash: Option<PathBuf>,
}

#[derive(Debug)]
enum Input {
    Text(OsString),
    File(OsString),
    WorkingFolder,
    Derivation(PathBuf),
}

impl Request {
    pub fn new(
        mut expressions: Expressions,
        are_packages: bool,
        excluded: Vec<OsString>,
        script: Option<&Script>,
        settings: &Settings,
    ) -> nix_exec_base::Result<Self> {
        let folder = script.map(Script::folder).transpose()?;
        let words = std::mem::take(&mut expressions.inputs);
        let inputs = if words.iter().any(|word| word == "-") {
            let mut text = Vec::new();
            std::io::stdin().read_to_end(&mut text).context(|| "reading standard input")?;
            vec![Input::Text(OsString::from_vec(text))]
        } else if are_packages {
            vec![Input::packages(&words)]
        } else if expressions.are_text {
            words.into_iter().map(Input::Text).collect()
        } else if words.is_empty() {
            vec![folder.clone().map_or(Input::WorkingFolder, |folder| Input::File(folder.into()))]
        } else {
            words.into_iter().map(|word| Input::file(word, folder.as_deref())).collect()
        };
        let is_relative_to_script = settings.nix_shell_shebang_arguments_relative_to_script()?;
        let base = folder.filter(|_| is_relative_to_script);
        Ok(Self { inputs, expressions, base, excluded, bash: variable("NIX_BUILD_SHELL") })
    }

    pub fn plan(&self, ev: &Evaluator) -> Result<Plan> {
        let arguments = self.expressions.arguments(ev, |text| self.parse(ev, text))?;
        let mut found = Vec::new();
        for input in &self.inputs {
            found.extend(self.derivations(ev, input, arguments)?);
        }
        let [derivation] = &found[..] else {
            let message =
                format!("nix-shell requires a single derivation, but there are {}", found.len());
            return Err(Error::other(message).with_hint("choose one with '-A NAME'".to_owned()));
        };
        let bash = match &self.bash {
            Some(program) => Bash::Program(program.into()),
            None => Bash::of_nixpkgs(ev)?,
        };
        Plan::new(ev, derivation, bash, &self.excluded)
    }

    fn derivations(
        &self,
        ev: &Evaluator,
        input: &Input,
        arguments: Attrs,
    ) -> Result<Vec<StorePath>> {
        let root = ev.force(match input {
            Input::Text(text) => self.parse(ev, text.as_bytes())?,
            Input::File(file) => load_file(ev, shell_file(ev, Some(resolve_argument(ev, file)?))?)?,
            Input::WorkingFolder => load_file(ev, shell_file(ev, None)?)?,
            Input::Derivation(path) => {
                let store = Session::of(ev).store().store().into_eval()?;
                return Ok(vec![parse_target(&**store, path.as_ref()).into_eval()?.root().clone()]);
            }
        })?;
        let mut found = Vec::new();
        for path in self.expressions.attribute_paths() {
            let value = select::along(ev, root, path, arguments_for(ev, root, arguments)?)?;
            let outputs = select::derivations(ev, value, arguments_for(ev, value, arguments)?)?;
            found.extend(outputs.into_iter().map(|(derivation, _)| derivation));
        }
        Ok(found)
    }

    fn parse(&self, ev: &Evaluator, text: &[u8]) -> Result<Value> {
        match &self.base {
            Some(base) => ev.parse(text, Origin::text("string", base.as_os_str().as_bytes())),
            // It has no path, so it is remembered for every working folder.
            None if !text.contains(&b'/') => ev.parse(text, Origin::text("string", "/")),
            None => parse_text(ev, text),
        }
    }
}

impl Input {
    fn packages(packages: &[OsString]) -> Self {
        let mut text = OsString::from(
            "{ ... }@args: with import <nixpkgs> args; (pkgs.runCommandCC or pkgs.runCommand) \"shell\" { buildInputs = [ ",
        );
        text.extend(
            packages.iter().flat_map(|package| [OsStr::new("("), package, OsStr::new(") ")]),
        );
        text.push("]; } \"\"");
        Self::Text(text)
    }

    /// A script's files count from its `folder`.
    fn file(word: OsString, folder: Option<&Path>) -> Self {
        let bytes = word.as_bytes();
        let is_path = !(bytes.starts_with(b"<")
            || bytes.starts_with(b"channel:")
            || bytes.starts_with(b"flake:")
            || bytes.contains_str("://"));
        let path =
            folder.filter(|_| is_path).map_or_else(|| word.clone().into(), |it| it.join(&word));
        let read_link = |path: &Path| Ok::<_, ()>(path.read_link().ok());
        let target = std::path::absolute(&path)
            .ok()
            .and_then(|it| resolve_path(&it, LastLink::Follow, read_link).ok()?);
        let is_derivation = |target: &PathBuf| {
            let name = target
                .file_name()
                .unwrap_or_default()
                .as_bytes()
                .split(|it| b"!^".contains(it))
                .next();
            StorePath::from_base_name(name.unwrap_or_default()).is_ok_and(|it| it.is_derivation())
        };
        target.filter(is_derivation).map_or(Self::File(path.into()), Self::Derivation)
    }
}

/// `arguments`, with `inNixShell` if `function` names that. One that only has `...` does not get it.
fn arguments_for(ev: &Evaluator, function: Value, arguments: Attrs) -> Result<Attrs> {
    let name = ev.intern("inNixShell");
    let View::Function(function) = function.view() else { return Ok(arguments) };
    let formals = function.lambda().and_then(|lambda| lambda.formals);
    if !formals.is_some_and(|formals| formals.iter().any(|formal| formal.name == name)) {
        return Ok(arguments);
    }
    let mut set = ev.attrs_builder();
    set.insert(name, Value::from(true));
    set.extend(arguments.iter());
    ev.force_attrs(set.finish(ev))
}
