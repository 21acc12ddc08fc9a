//! `nix-build`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;
use nix_exec_base::{Cancel, Result};
use nix_exec_builtins::{Exit, IntoEval, Session, evaluate, select};
use nix_exec_store::{OutputsSpec, Store, Target};

use super::expressions::Expressions;
use super::output;
use super::realising::{Again, Links, ShowBuilds, parse_target};
use nix_exec::options::{self, NixOptions};

/// Builds the derivations in Nix expressions, and prints their outputs
#[derive(Parser)]
#[command(name = "nix-build", version, args_override_self = true)]
pub struct Flags {
    #[command(flatten)]
    expressions: Expressions,

    /// The link that is made to each output, and keeps it from collection
    #[arg(short, long, value_name = "LINK", default_value = "result")]
    out_link: PathBuf,

    /// Make no links
    #[arg(long, alias = "no-link", overrides_with = "out_link")]
    no_out_link: bool,

    /// Only say what would be built or fetched
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    again: Again,

    #[command(flatten)]
    show_builds: ShowBuilds,

    #[command(flatten)]
    nix: NixOptions,
}

pub fn main(arguments: Vec<OsString>) -> Result<(), Exit> {
    let Flags { mut expressions, out_link, no_out_link, dry_run, again, show_builds, nix } =
        options::parse(arguments);
    let config = again.apply(show_builds.apply(expressions.apply(nix.config()?)));
    // An error of the store is passed on whole, for its exit status.
    Ok(evaluate(nix.setup(config), |ev| {
        let session = Session::of(ev);
        let mut targets = Vec::new();
        if !expressions.are_text {
            let store = session.store().unflushed().into_eval()?;
            expressions.inputs.retain(|input| match parse_target(store.as_ref(), input) {
                Ok(target @ Target::Outputs(..)) => {
                    targets.push(target);
                    false
                }
                _ => true,
            });
        }
        if targets.is_empty() || !expressions.inputs.is_empty() {
            expressions.for_each(ev, |value, arguments| {
                let found = select::derivations(ev, value, arguments)?.into_iter();
                targets.extend(found.map(|(path, name)| {
                    Target::Outputs(path.into(), OutputsSpec::Names([name].into()))
                }));
                Ok(())
            })?;
        }
        let (store, log) =
            (session.store().store().into_eval()?.clone(), session.config().log.clone());
        let links = (!no_out_link).then(|| Links::new(out_link));
        let built = session.blocking(ev, move |cancel| {
            Ok(store.build_store(&targets, cancel).and_then(|builder| {
                let builder = builder.as_deref().unwrap_or(&*store);
                if dry_run {
                    builder.missing(&targets, cancel)?.report(builder, &log)?;
                    return Ok(String::new());
                }
                build(builder, &targets, &again, links, cancel)
            }))
        })?;
        built.iter().try_for_each(|lines| output(&[lines.as_bytes()]))?;
        Ok(built.map(drop))
    })??)
}

/// Yields the lines to print.
fn build(
    store: &dyn Store,
    targets: &[Target],
    again: &Again,
    mut links: Option<Links>,
    cancel: &Cancel,
) -> Result<String> {
    let mut lines = String::new();
    for (target, outputs) in targets.iter().zip(again.realise(store, targets, cancel)?) {
        for (name, path) in &outputs {
            if let Some(links) = links.as_mut().filter(|_| store.real_dir().is_some()) {
                links.add(store, target.root(), name, path)?;
            }
            lines += &(store.dir().print(path) + "\n");
        }
    }
    Ok(lines)
}
