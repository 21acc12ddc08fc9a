//! `nix-instantiate`.

use std::ffi::OsString;

use clap::Parser;
use nix_exec_builtins::{
    Exit, IntoEval, Session, XmlStyle, evaluate, find_file, select, to_json, to_xml,
};
use nix_exec_evaluator::{Coercion, Evaluator, Observed, Result, Value};
use nix_exec_store::OutputName;

use super::expressions::Expressions;
use super::output;
use super::realising::{Rooting, ShowBuilds};
use nix_exec::options::{self, NixOptions};

/// Evaluates Nix expressions, and writes their derivations to the store
#[derive(Parser)]
#[command(name = "nix-instantiate", version, args_override_self = true)]
pub struct Flags {
    #[command(flatten)]
    expressions: Expressions,

    /// Only parse, and print the expression
    #[arg(long, alias = "parse-only")]
    parse: bool,

    /// Print the value instead of writing derivations
    #[arg(long, alias = "eval-only")]
    eval: bool,

    /// Look each FILE up in the lookup path, and print where it is
    #[arg(long)]
    find_file: bool,

    #[command(flatten)]
    format: Format,

    /// With --eval, write to the store all the same
    #[arg(long)]
    read_write_mode: bool,

    /// Write nothing to the store
    #[arg(long, alias = "readonly-mode")]
    dry_run: bool,

    #[command(flatten)]
    rooting: Rooting,

    #[command(flatten)]
    show_builds: ShowBuilds,

    #[command(flatten)]
    nix: NixOptions,
}

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
struct Format {
    /// With --eval, evaluate inside lists and sets too
    #[arg(long)]
    strict: bool,

    /// With --eval, print JSON
    #[arg(long, overrides_with_all = ["xml", "raw"])]
    json: bool,

    /// With --eval, print XML
    #[arg(long, overrides_with = "raw")]
    xml: bool,

    /// With --eval, print a string as it is
    #[arg(long)]
    raw: bool,

    /// With --xml, leave out where things are defined
    #[arg(long)]
    no_location: bool,
}

pub fn main(arguments: Vec<OsString>) -> Result<(), Exit> {
    let Flags {
        expressions,
        parse,
        eval,
        find_file: finds,
        format,
        read_write_mode,
        dry_run,
        rooting,
        show_builds,
        nix,
    } = options::parse(arguments);
    let config = show_builds.apply(expressions.apply(nix.config()?));
    let mut setup = nix.setup(config);
    setup.read_only = dry_run || (eval || parse) && !read_write_mode;
    setup.observed = if eval { format.observed() } else { Observed::Values };
    evaluate(setup, |ev| {
        if finds {
            let mut names = expressions.inputs.iter();
            names.try_for_each(|name| output(&[&find_file(ev, name.as_encoded_bytes())?, b"\n"]))
        } else if parse {
            expressions.sources(ev).try_for_each(|source| output(&[&ev.show(source?)?, b"\n"]))
        } else if eval {
            expressions.for_each(ev, |value, arguments| {
                format.print(
                    ev,
                    if arguments.is_empty() {
                        value
                    } else {
                        select::auto_call(ev, value, arguments)?
                    },
                )
            })
        } else {
            instantiate(ev, &expressions, &rooting)
        }
    })
}

fn instantiate(ev: &Evaluator, expressions: &Expressions, rooting: &Rooting) -> Result<()> {
    let mut derivations = Vec::new();
    expressions.for_each(ev, |value, arguments| {
        select::derivations(ev, value, arguments).map(|found| derivations.extend(found))
    })?;
    let session = Session::of(ev);
    let (store, mut links) = (session.store().store().into_eval()?, rooting.links());
    if !derivations.is_empty() {
        rooting.warn_if_unrooted(&session.config().log);
    }
    for (path, name) in derivations {
        let shown: OsString = match &mut links {
            Some(links) => {
                links.add(store.as_ref(), &path, &OutputName::OUT, &path).into_eval()?.into()
            }
            None => store.dir().print(&path).into(),
        };
        let suffix = if name == OutputName::OUT { String::new() } else { format!("!{name}") };
        output(&[shown.as_encoded_bytes(), suffix.as_bytes(), b"\n"])?;
    }
    Ok(())
}

impl Format {
    fn observed(&self) -> Observed {
        match self {
            Self { json: true, .. } | Self { raw: true, .. } => Observed::Values,
            Self { strict: false, .. } => Observed::Thunks,
            Self { xml: true, .. } => Observed::Values,
            _ => Observed::Sharing,
        }
    }

    fn print(&self, ev: &Evaluator, value: Value) -> Result<()> {
        let Self { strict, json, xml, raw, no_location } = *self;
        let (text, end) = if json {
            (to_json(ev, value)?.to_vec(), "\n")
        } else if xml {
            (to_xml(ev, value, XmlStyle { strict, locations: !no_location })?.to_vec(), "")
        } else if raw {
            (ev.coerce(value, Coercion::INTERPOLATION)?.to_vec(), "")
        } else {
            (ev.print(if strict { ev.force_deeply(value)? } else { value })?, "\n")
        };
        // Whoever reads a store path may use it at once.
        Session::of(ev).store().flush().into_eval()?;
        output(&[&text, end.as_bytes()])
    }
}
