//! Evaluates a script's recipe, and builds what that gives.

use std::os::unix::ffi::OsStrExt;

use nix_exec_builtins::{IntoEval, Session, find_file, load_file, select};
use nix_exec_evaluator::{Error, ErrorKind, Evaluator, Origin, Result, Value, View};
use nix_exec_store::{DerivingPath, OutputName, StorePath};
use serde::{Deserialize, Serialize};

use crate::Script;
use crate::entry::digest;
use crate::packages::host::Host;
use crate::script::Recipe;

const WITHOUT_NIXPKGS: &str =
    "without Nixpkgs, which NIX_PATH=nixpkgs=… would name, a package is only a program";

/// What a recipe evaluates to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Wanted {
    derivation: String,
    output: String,
    /// Where the packages are, if there is no Nixpkgs.
    pub host: Option<Host>,
}

impl Wanted {
    /// All that evaluating depends on, and does not itself read.
    pub fn evaluation_key(script: &Script, recipe: &Recipe) -> String {
        let recipe = match recipe {
            Recipe::Generated(text) => text,
            Recipe::Own(path) => path.as_os_str().as_bytes(),
        };
        let Script { folder, directives, .. } = script;
        let inputs = directives.inputs().map(|input| input.as_str().as_bytes());
        let packages = crate::recipe::packages(directives);
        let parts = [b"nix-script", recipe, folder.as_os_str().as_bytes(), packages.as_bytes()];
        let commands = directives.build_command.iter().chain(&directives.interpreter);
        digest(&Vec::from_iter(parts.into_iter().chain(inputs).chain(commands.map(|it| &it[..]))))
    }

    /// A `host` spares looking for this machine's programs.
    pub fn evaluate(
        ev: &Evaluator,
        script: &Script,
        recipe: &Recipe,
        mut host: Option<Host>,
    ) -> Result<Self> {
        let origin = || Origin::text("nix-script --export", script.folder.as_os_str().as_bytes());
        let function = ev.force(match recipe {
            Recipe::Own(path) => load_file(ev, ev.path(path.as_os_str().as_bytes()))?,
            Recipe::Generated(text) => ev.parse(&text[..], origin())?,
        })?;
        let (derivation, output) = if script.directives.nixpkgs.is_some() {
            if !takes_packages(ev, function) {
                return Err(Error::other(
                    "the default.nix in the build root must take 'pkgs', for '#!nixpkgs' to apply",
                ));
            }
            let packages = ev.parse(crate::recipe::packages(&script.directives), origin())?;
            let arguments = ev.force_attrs(ev.attrs([("pkgs", packages)]))?;
            output_of(ev, select::auto_call(ev, function, arguments)?)?
        } else if takes_packages(ev, function) && !has_nixpkgs(ev)? {
            Session::of(ev).config().log.info(format_args!(
                "there is no <nixpkgs>, so '{}' is built with this machine's own programs",
                script.invoked.display()
            ));
            let host = host.get_or_insert_with(|| Host::find(ev, &script.directives));
            let built =
                host.call(ev, &script.directives, function).and_then(|it| output_of(ev, it));
            built.map_err(|error| error.with_context(WITHOUT_NIXPKGS))?
        } else {
            output_of(
                ev,
                select::auto_call(ev, function, ev.force_attrs(ev.attrs_builder().finish(ev))?)?,
            )?
        };
        Ok(Self { derivation: derivation.as_str().into(), output: output.as_str().into(), host })
    }

    pub fn derivation(&self) -> Result<StorePath> {
        StorePath::from_base_name(self.derivation.as_bytes()).into_eval()
    }

    /// The key of its link in the cache.
    pub fn link_key(&self) -> String {
        digest(&[self.derivation.as_bytes(), self.output.as_bytes()])
    }

    pub fn build(&self, ev: &Evaluator) -> Result<StorePath> {
        let (session, output) = (Session::of(ev), OutputName::new(&self.output).into_eval()?);
        let store = session.store().store().into_eval()?.clone();
        let target = DerivingPath::from(self.derivation()?).output(output.clone()).into();
        let mut built =
            session.blocking(ev, move |cancel| store.realise(&[target], cancel).into_eval())?;
        let path = built.first_mut().and_then(|outputs| outputs.remove(&output));
        path.ok_or_else(|| Error::other(format!("the build made no output '{output}'")))
    }
}

fn output_of(ev: &Evaluator, value: Value) -> Result<(StorePath, OutputName)> {
    let value = ev.force(value)?;
    match value.as_attrs() {
        Some(set) if ev.is_derivation(set)? => select::output_of(ev, set),
        _ => Err(Error::other(format!(
            "the default.nix in the build root must give one derivation, but gives {}",
            value.describe()
        ))),
    }
}

fn has_nixpkgs(ev: &Evaluator) -> Result<bool> {
    match find_file(ev, b"nixpkgs") {
        Err(error) if error.kind() == ErrorKind::Thrown => Ok(false),
        found => found.map(|_| true),
    }
}

/// Whether `value` is a function with the argument `pkgs`.
fn takes_packages(ev: &Evaluator, value: Value) -> bool {
    let View::Function(function) = value.view() else { return false };
    let formals = function.lambda().and_then(|lambda| lambda.formals);
    formals.is_some_and(|formals| formals.iter().any(|formal| formal.name == ev.intern("pkgs")))
}
