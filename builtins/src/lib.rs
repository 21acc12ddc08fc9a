//! `builtins.*` and `lib.*`: where the language meets files, processes and the store.
//!
//! [`evaluate`] takes a [`Setup`], makes an evaluator that has every builtin, and reports how the
//! work ended. That evaluator's host is a [`Session`], which holds what the builtins share: the
//! store, the files imported so far, the IO runtime. [`run_script`] runs a `{ args, lib }:` script
//! in it, and [`select`] picks values and derivations as Nix's command-line tools do.
//!
//! Each subject has a file, with a table in which a builtin's name, arity and body stand together.
//!
//! ```
//! use nix_exec_builtins::{Setup, evaluate, parse_text, run_script};
//!
//! let script = "{ args, lib }: lib.mapM (arg: lib.unit (builtins.stringLength arg)) args";
//! let lengths = evaluate(Setup::new(Default::default()), |ev| {
//!     let result = run_script(ev, parse_text(ev, script)?, &["one", "three"])?;
//!     ev.print(ev.force_deeply(result)?)
//! });
//! assert_eq!(lengths.unwrap(), b"[ 3 5 ]");
//! ```

mod arguments;
mod attrs;
mod context;
mod control;
mod derivation;
mod environment;
mod errors;
mod fetch;
mod files;
mod grisu;
mod hashes;
mod import;
mod io;
mod json;
mod lists;
mod locate;
mod lookup;
mod needs;
mod numbers;
mod output_of;
mod prefix;
mod regex;
mod script;
pub mod select;
mod session;
mod shipped;
mod sort;
mod sources;
mod strings;
mod toml;
mod types;
mod versions;
mod xml;

pub use errors::StoreResult;
pub use import::{load_file, parse_text, read_source, text_source};
pub use io::console::write_error;
pub use json::to_json;
pub use lookup::{Place, find_file, places_of, resolve_argument};
pub use prefix::prefix;
pub use script::run_script;
pub use session::{Ending, Session, Setup, evaluate};
pub use xml::{XmlStyle, to_xml};

use nix_exec_evaluator::Builtin;

/// The builtins that no setting hides.
static BUILTINS: &[&[Builtin]] = &[
    attrs::BUILTINS,
    context::BUILTINS,
    control::BUILTINS,
    derivation::BUILTINS,
    environment::BUILTINS,
    fetch::tree::BUILTINS,
    fetch::url::BUILTINS,
    files::BUILTINS,
    hashes::BUILTINS,
    import::BUILTINS,
    json::BUILTINS,
    lists::BUILTINS,
    lookup::BUILTINS,
    numbers::BUILTINS,
    regex::BUILTINS,
    sort::BUILTINS,
    sources::BUILTINS,
    strings::BUILTINS,
    toml::BUILTINS,
    types::BUILTINS,
    versions::BUILTINS,
    xml::BUILTINS,
];

/// Those that an experimental feature turns on.
static EXPERIMENTAL: &[(&str, &[Builtin])] = &[
    ("dynamic-derivations", output_of::BUILTINS),
    ("fetch-tree", fetch::tree::FETCH_TREE),
    ("flakes", fetch::flake::BUILTINS),
];
