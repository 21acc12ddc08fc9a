//! The Nix store: its formats, its database and its builds. This crate is internal: it is no
//! interface for other programs.
//!
//! A [`StorePath`] names an object, and a [`StoreDir`] computes such names. A [`Derivation`] says
//! how to build objects, and an [`Instantiator`] gives it its paths. [`open`] yields the [`Store`]
//! that the settings name, which takes objects and realises [`Target`]s: a [`LocalStore`] does
//! that itself, in a [`sandbox`]. An evaluator writes through a [`BatchedStore`].
//!
//! ```
//! use std::sync::Arc;
//!
//! use nix_exec_base::{Cancel, Config};
//! use nix_exec_store::derivation::{Addressing, Draft, Inputs, Instantiator};
//! use nix_exec_store::{DerivingPath, OutputName, Text};
//!
//! let folder = tempfile::tempdir()?;
//! let mut config = Config::default();
//! config.settings.set("store", &format!("local?store={0}/store&state={0}/state", folder.path().display()));
//! config.settings.set("substituters", "");
//! let system = config.settings.system();
//! let store = nix_exec_store::open(&Arc::new(config))?;
//!
//! let draft = Draft {
//!     name: "greeting",
//!     outputs: &[OutputName::OUT],
//!     addressing: Addressing::Input,
//!     inputs: &Inputs::default(),
//!     system: system.as_bytes(),
//!     builder: b"/bin/sh",
//!     args: &["-c", "echo $word > $out"],
//!     env: &[("word", "hello")],
//! };
//! let mut instantiator = Instantiator::new(store.dir().clone());
//! let drv = instantiator.instantiate(&draft, &mut |input| store.read_derivation(input))?;
//! store.add_texts(&[Text { path: drv.path.clone(), contents: drv.text, references: drv.references }])?;
//!
//! let target = DerivingPath::from(drv.path).output(OutputName::OUT).into();
//! let built = store.realise(&[target], &Cancel::default())?;
//! assert_eq!(std::fs::read(store.dir().print(&built[0][&OutputName::OUT]))?, b"hello\n");
//! # Ok::<(), nix_exec_base::Error>(())
//! ```
//!
//! Each folder of the source uses only those before it: `fs` (file trees), `format`, `api` (the
//! trait), `protocol`, `sandbox`, `local` (the store on disk), `build` and `backend`.
//!
//! [`Instantiator`]: derivation::Instantiator

mod api;
mod backend;
mod build;
mod format;
pub mod fs;
pub mod local;
mod protocol;
mod released;
pub mod sandbox;

pub use api::{
    BatchedStore, Filter, MAX_DERIVATION_SIZE, Missing, NarSource, OutputPaths, Store, Trust,
    copy_closure, follow_to_store, sort_references_first,
};
#[cfg(feature = "fuzzing")]
pub use backend::fuzzing;
pub use backend::{open, open_candidates, open_until, open_uri, serve};
#[doc(hidden)]
pub use build::Attrs as BuildAttrs;
#[doc(hidden)]
pub use build::structured::StructuredAttrs;
pub use format::{
    CaMethod, ContentAddress, Derivation, DerivingPath, Hash, HashAlgo, Hasher, OutputName,
    OutputsSpec, PathInfo, StoreDir, StorePath, StorePathSet, StoreUri, Target, Text, derivation,
    nar, placeholder, wire,
};
pub use local::LocalStore;
pub use protocol::export;
#[doc(hidden)]
pub use released::*;
#[doc(hidden)]
pub use {
    api::stamp::Stamp,
    api::{Upkeep, Verification},
    build::unpack_channels_with,
    format::signature::{generate_key, is_signed_by_cache},
};
