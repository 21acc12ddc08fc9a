//! The flags by which `nix-instantiate`, `nix-build` and `nix-shell` say what to evaluate.

use std::ffi::OsString;
use std::io::Read;

use clap::Args;
use nix_exec_base::Config;
use nix_exec_builtins::{
    load_file, parse_text, read_source, resolve_argument, select, text_source,
};
use nix_exec_evaluator::{Attrs, Error, Evaluator, Result, Source, Value};

#[derive(Args, Debug)]
#[command(about = None, long_about = None)]
pub struct Expressions {
    /// Files, folders with default.nix, or <lookup/paths>; '-' is standard input [default: ./default.nix]
    #[arg(value_name = "FILE")]
    pub inputs: Vec<OsString>,

    /// Take each FILE as an expression
    #[arg(short = 'E', long = "expr", overrides_with = "are_text")]
    pub are_text: bool,

    /// Select an attribute of each result
    #[arg(short = 'A', long = "attr", value_name = "PATH")]
    attributes: Vec<OsString>,

    /// Pass an argument to a result that is a function
    #[arg(long, num_args = 2, value_names = ["NAME", "EXPR"], allow_hyphen_values = true)]
    arg: Vec<OsString>,

    /// The same, with a string
    #[arg(long, num_args = 2, value_names = ["NAME", "STRING"], allow_hyphen_values = true)]
    argstr: Vec<OsString>,

    /// Turn pure-eval off
    #[arg(long)]
    impure: bool,
}

impl Expressions {
    pub fn apply(&self, mut config: Config) -> Config {
        if self.impure {
            config.settings.set("pure-eval", "false");
        }
        config
    }

    fn each_input(&self) -> Vec<OsString> {
        if self.inputs.is_empty() && !self.are_text {
            vec!["./default.nix".into()]
        } else {
            self.inputs.clone()
        }
    }

    /// Each input, compiled.
    pub fn sources<'a>(&'a self, ev: &'a Evaluator) -> impl Iterator<Item = Result<Source>> + 'a {
        self.each_input().into_iter().map(|input| self.source(ev, input))
    }

    fn source(&self, ev: &Evaluator, input: OsString) -> Result<Source> {
        if input == "-" {
            let mut text = Vec::new();
            let read = std::io::stdin().read_to_end(&mut text);
            read.map_err(|error| Error::other(format!("cannot read standard input: {error}")))?;
            text_source(ev, "stdin", text)
        } else if self.are_text {
            text_source(ev, "string", input.into_encoded_bytes())
        } else {
            read_source(ev, resolve_argument(ev, &input)?)
        }
    }

    /// Gives `visit` each selected attribute of each input, forced, and the arguments to call it with.
    pub fn for_each(
        &self,
        ev: &Evaluator,
        mut visit: impl FnMut(Value, Attrs) -> Result<()>,
    ) -> Result<()> {
        let arguments = self.arguments(ev, |text| parse_text(ev, text))?;
        for input in self.each_input() {
            let root = match self.are_text || input == "-" {
                true => ev.load(self.source(ev, input)?, None)?,
                false => load_file(ev, resolve_argument(ev, &input)?)?,
            };
            for path in self.attribute_paths() {
                visit(select::along(ev, root, path, arguments)?, arguments)?;
            }
        }
        Ok(())
    }

    /// Those of `-A`, or else the empty one.
    pub fn attribute_paths(&self) -> impl Iterator<Item = &[u8]> {
        let whole = self.attributes.is_empty().then_some(&[][..]);
        self.attributes.iter().map(|path| path.as_encoded_bytes()).chain(whole)
    }

    /// The set of `--arg` and `--argstr`.
    pub fn arguments(
        &self,
        ev: &Evaluator,
        parse: impl Fn(&[u8]) -> Result<Value>,
    ) -> Result<Attrs> {
        // Of two with one name, the builder keeps the first, and the user means the last.
        let mut set = ev.attrs_builder();
        for [name, text] in self.argstr.as_chunks().0.iter().rev() {
            set.insert(ev.intern(name.as_encoded_bytes()), ev.string(text.as_encoded_bytes()));
        }
        for [name, text] in self.arg.as_chunks().0.iter().rev() {
            set.insert(ev.intern(name.as_encoded_bytes()), parse(text.as_encoded_bytes())?);
        }
        ev.force_attrs(set.finish(ev))
    }
}
