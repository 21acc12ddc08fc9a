//! The command line of `nix-store`.

use std::ffi::OsString;

use clap::{Args, Parser};

use crate::tools::realising::{Again, Rooting, ShowBuilds};
use nix_exec::options::NixOptions;

/// Queries and changes the store
#[derive(Parser)]
#[command(name = "nix-store", version, args_override_self = true)]
#[command(mut_arg("check", |arg| arg.requires("realise")))]
#[command(override_usage = "nix-store OPERATION [OPTIONS] [ARGS]...")]
pub struct Flags {
    #[command(flatten, next_help_heading = "Operations")]
    pub operation: Operation,
    #[command(flatten, next_help_heading = "What --query prints")]
    pub question: Question,
    #[command(flatten, next_help_heading = "Options of the operations")]
    pub modifiers: Modifiers,
    /// Store paths, links to them, or what else the operation takes
    #[arg(help_heading = "Arguments")]
    pub args: Vec<OsString>,
    #[command(flatten)]
    pub nix: NixOptions,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Operation {
    /// Build or fetch paths, and print them
    #[arg(long, short, alias = "realize")]
    pub realise: bool,
    /// Copy files or folders into the store
    #[arg(long, short = 'A')]
    pub add: bool,
    /// Copy files into the store under a given kind of hash: ALGO FILE...
    #[arg(long)]
    pub add_fixed: bool,
    /// Print the path of a fixed output: ALGO HASH NAME
    #[arg(long)]
    pub print_fixed_path: bool,
    /// Print facts about paths
    #[arg(long, short)]
    pub query: bool,
    /// Print a derivation's variables as shell code
    #[arg(long)]
    pub print_env: bool,
    /// Print build logs
    #[arg(long, short = 'l')]
    pub read_log: bool,
    /// Write the NAR of a file or folder
    #[arg(long)]
    pub dump: bool,
    /// Unpack a NAR from standard input
    #[arg(long)]
    pub restore: bool,
    /// Write paths with their records
    #[arg(long)]
    pub export: bool,
    /// Add what --export wrote
    #[arg(long)]
    pub import: bool,
    /// Write the records of some paths, or of all
    #[arg(long)]
    pub dump_db: bool,
    /// Register what --dump-db wrote
    #[arg(long)]
    pub load_db: bool,
    /// Make valid the paths that standard input lists, which are in place already
    #[arg(long)]
    pub register_validity: bool,
    /// Fail unless paths are valid
    #[arg(long)]
    pub check_validity: bool,
    /// Check the store against its database
    #[arg(long)]
    pub verify: bool,
    /// Check paths against their hashes
    #[arg(long)]
    pub verify_path: bool,
    /// Fetch or build paths again if they are damaged
    #[arg(long)]
    pub repair_path: bool,
    /// Make hard links of equal files
    #[arg(long, alias = "optimize")]
    pub optimise: bool,
    /// Make a key to sign paths with: NAME SECRET-FILE PUBLIC-FILE
    #[arg(long)]
    pub generate_binary_cache_key: bool,
    /// Remove paths that nothing needs
    #[arg(long)]
    pub delete: bool,
    /// Remove all that nothing needs
    #[arg(long)]
    pub gc: bool,
    /// Answer a Nix that reaches this store through ssh://
    #[arg(long)]
    pub serve: bool,
    /// Create the store
    #[arg(long)]
    pub init: bool,
}

#[derive(Args)]
#[group(multiple = false, requires = "query")]
pub struct Question {
    /// The outputs of a derivation (the default)
    #[arg(long)]
    pub outputs: bool,
    /// The closure
    #[arg(long, short = 'R')]
    pub requisites: bool,
    /// What the paths refer to
    #[arg(long)]
    pub references: bool,
    /// What refers to the paths
    #[arg(long, alias = "referers")]
    pub referrers: bool,
    /// What refers to the paths, however indirectly
    #[arg(long, alias = "referers-closure")]
    pub referrers_closure: bool,
    /// The derivation that built each
    #[arg(long, short)]
    pub deriver: bool,
    /// The valid derivations that could build them
    #[arg(long)]
    pub valid_derivers: bool,
    /// One variable of a derivation
    #[arg(long, short, value_name = "NAME")]
    pub binding: Option<String>,
    /// The hash of the NAR
    #[arg(long)]
    pub hash: bool,
    /// The size of the NAR
    #[arg(long)]
    pub size: bool,
    /// The closure as a tree
    #[arg(long)]
    pub tree: bool,
    /// The closure for Graphviz
    #[arg(long)]
    pub graph: bool,
    /// The closure as GraphML
    #[arg(long)]
    pub graphml: bool,
    /// The store path behind each link
    #[arg(long)]
    pub resolve: bool,
    /// The roots that keep the paths
    #[arg(long)]
    pub roots: bool,
}

#[derive(Args)]
pub struct Modifiers {
    #[command(flatten)]
    pub rooting: Rooting,
    #[command(flatten)]
    pub show_builds: ShowBuilds,
    #[command(flatten)]
    pub again: Again,
    /// With --realise: only say what would be done
    #[arg(long, requires = "realise")]
    pub dry_run: bool,
    /// With --realise: pass over paths that cannot be had
    #[arg(long, requires = "realise")]
    pub ignore_unknown: bool,
    /// With --realise: print nothing
    #[arg(long)]
    pub no_output: bool,
    /// With --add-fixed or --print-fixed-path: hash the NAR
    #[arg(long)]
    pub recursive: bool,
    /// With --query: ask about a derivation's outputs instead
    #[arg(long, short, requires = "query")]
    pub use_output: bool,
    /// With --query: realise the paths first
    #[arg(long, short, alias = "force-realize", requires = "query")]
    pub force_realise: bool,
    /// With --requisites: add the valid outputs of derivations
    #[arg(long, requires = "query")]
    pub include_outputs: bool,
    /// With --check-validity: print the invalid paths instead of failing
    #[arg(long, requires = "check_validity")]
    pub print_invalid: bool,
    /// With --verify: hash every path too
    #[arg(long, requires = "verify")]
    pub check_contents: bool,
    /// With --register-validity: also paths that are valid already
    #[arg(long, requires = "register_validity")]
    pub reregister: bool,
    /// With --register-validity: each record has a hash and a size
    #[arg(long, requires = "register_validity")]
    pub hash_given: bool,
    /// With --delete: even if a link keeps the paths
    #[arg(long, requires = "delete")]
    pub ignore_liveness: bool,
    /// With --gc: only print the roots
    #[arg(long, requires = "gc")]
    pub print_roots: bool,
    /// With --gc: only print what would stay
    #[arg(long, requires = "gc")]
    pub print_live: bool,
    /// With --gc: only print what would go
    #[arg(long, requires = "gc")]
    pub print_dead: bool,
    /// With --gc: stop after freeing this much
    #[arg(long, requires = "gc", value_name = "BYTES", value_parser = size)]
    pub max_freed: Option<u64>,
    /// With --serve: let it add and build too
    #[arg(long, requires = "serve")]
    pub write: bool,
    /// Read more arguments from standard input
    #[arg(long)]
    pub stdin: bool,
}

fn size(text: &str) -> Result<u64, &'static str> {
    nix_exec_base::settings::parse_size(text)
        .ok_or("expected a number, perhaps with K, M, G or T after it")
}
