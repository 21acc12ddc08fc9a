//! What the tools that put things in the store have in common.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, PathBuf};

use bstr::ByteSlice;
use clap::Args;
use nix_exec_base::{Cancel, Config, Level, Log, Result};
use nix_exec_store::{
    OutputName, OutputPaths, OutputsSpec, Store, StorePath, Target, follow_to_store,
};

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ShowBuilds {
    /// Do not print what builders write
    #[arg(short = 'Q', long)]
    no_build_output: bool,
}

impl ShowBuilds {
    pub fn apply(&self, config: Config) -> Config {
        let shown = !self.no_build_output && config.log.level() >= Level::Notice;
        Config { log: config.log.with_build_output(shown), ..config }
    }
}

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Again {
    /// Build once more what is there already, and fail if it comes out differently
    #[arg(long)]
    check: bool,

    /// Hash the paths that are used, and add, fetch or build the damaged ones again
    #[arg(long, conflicts_with = "check")]
    pub repair: bool,
}

impl Again {
    pub fn apply(&self, mut config: Config) -> Config {
        if self.repair {
            config.settings.set("repair", "true");
        }
        config
    }

    pub fn realise(
        &self,
        store: &dyn Store,
        targets: &[Target],
        cancel: &Cancel,
    ) -> Result<Vec<OutputPaths>> {
        if self.check { store.rebuild(targets, cancel) } else { store.realise(targets, cancel) }
    }
}

/// A path or a link, perhaps with `^OUTPUTS` or `!OUTPUTS`. A bare derivation means all its outputs.
pub fn parse_target(store: &dyn Store, arg: &OsStr) -> Result<Target> {
    let arg = arg.as_bytes();
    let base = arg.rfind_byte(b'/').unwrap_or(0);
    let (path, steps) =
        arg.split_at(arg[base..].find_byteset("^!").map_or(arg.len(), |at| base + at));
    let path = follow_to_store(store, OsStr::from_bytes(path).as_ref())?;
    if steps.is_empty() && path.is_derivation() {
        return Ok(Target::Outputs(path.into(), OutputsSpec::All));
    }
    Target::parse(store.dir(), [store.dir().print(&path).as_bytes(), steps].concat())
}

/// Roots named `result`, `result-dev`, `result-2`, `result-2-dev`: by derivation, then by output.
pub struct Links {
    base: PathBuf,
    numbers: HashMap<StorePath, usize>,
}

impl Links {
    pub fn new(base: PathBuf) -> Self {
        Self { base, numbers: HashMap::new() }
    }

    /// Keeps `path`, which is `output` of `origin`, and yields the link.
    pub fn add(
        &mut self,
        store: &dyn Store,
        origin: &StorePath,
        output: &OutputName,
        path: &StorePath,
    ) -> Result<PathBuf> {
        let next = self.numbers.len() + 1;
        // As in Nix, `..` undoes the name before it, even that of a link.
        let mut link = PathBuf::new();
        for component in std::path::absolute(&self.base)?.components() {
            match component {
                Component::ParentDir => _ = link.pop(),
                _ => link.push(component),
            }
        }
        match *self.numbers.entry(origin.clone()).or_insert(next) {
            1 => {}
            number => link.as_mut_os_string().push(format!("-{number}")),
        }
        link.as_mut_os_string().push(output.path_name("").as_ref());
        store.add_root(path, &link)?;
        Ok(link)
    }
}

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Rooting {
    /// Keep the results from collection through links of this name, and print those
    #[arg(long, value_name = "LINK")]
    add_root: Option<PathBuf>,

    /// Every root is indirect, so this changes nothing
    #[arg(long, hide = true)]
    indirect: bool,

    /// Do not warn that the results may be collected
    #[arg(long, hide = true)]
    no_gc_warning: bool,
}

impl Rooting {
    pub fn links(&self) -> Option<Links> {
        self.add_root.clone().map(Links::new)
    }

    pub fn warn_if_unrooted(&self, log: &Log) {
        if self.add_root.is_none() && !self.no_gc_warning {
            log.warn("you did not specify '--add-root'; the result might be removed by the garbage collector");
        }
    }
}
