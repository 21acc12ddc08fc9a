//! The Nix store: its formats, its database and its builds.
//!
//! A [`StorePath`] names an object, and a [`StoreDir`] computes such names. A [`Derivation`] says
//! how to build objects, and an [`Instantiator`] gives it its paths. [`open`] yields the [`Store`]
//! that the [`Settings`] name, which takes objects and realises [`Target`]s: a [`LocalStore`] does
//! that itself, in a [`sandbox`]. An evaluator writes through a [`BatchedStore`].
//!
//! ```
//! use std::sync::Arc;
//!
//! use nix_exec_store::derivation::{Addressing, Draft, Inputs, Instantiator};
//! use nix_exec_store::{Cancel, Config, DerivingPath, OutputName, Text};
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
//! # Ok::<(), nix_exec_store::Error>(())
//! ```
//!
//! [`Instantiator`]: derivation::Instantiator

mod batched;
mod build;
mod builders;
mod cache;
mod content_address;
mod copy;
mod daemon;
pub mod derivation;
mod deriving_path;
pub mod export;
mod follow;
pub mod fs;
#[cfg(test)]
mod fuzz;
mod hash;
pub mod local;
pub mod nar;
mod nix32;
mod open;
mod parameters;
mod path_info;
mod protocol;
mod references;
mod released;
pub mod sandbox;
pub mod serve;
mod signature;
mod store;
mod store_dir;
mod store_path;
mod stream;
#[cfg(test)]
mod testing;
mod uri;
mod walk;
pub mod wire;

pub use batched::{BatchedStore, Filter};
pub use build::{Missing, hooks};
pub use content_address::{CaMethod, ContentAddress};
pub use copy::copy_closure;
pub use derivation::Derivation;
pub use deriving_path::{DerivingPath, OutputsSpec, Target, placeholder};
pub use follow::follow_to_store;
pub use hash::{Hash, HashAlgo, Hasher};
pub use local::LocalStore;
pub use open::{open, open_candidates, open_until, open_uri};
pub use path_info::{PathInfo, Text};
#[doc(hidden)]
pub use released::*;
pub use store::{MAX_DERIVATION_SIZE, NarSource, OutputPaths, Store, Trust, sort_references_first};
pub use store_dir::StoreDir;
pub use store_path::{OutputName, StorePath, StorePathSet};
pub use uri::StoreUri;
