//! The Nix store: its formats, its database and its builds.
//!
//! A [`StorePath`] names an object, and a [`StoreDir`] computes such names. A [`Derivation`] says
//! how to build objects; an [`Instantiator`] gives it its paths.
//!
//! ```
//! use nix_exec_store::derivation::{Addressing, Draft, Inputs, Instantiator};
//! use nix_exec_store::{OutputName, StoreDir};
//!
//! let draft = Draft {
//!     name: "dummy",
//!     outputs: &[OutputName::OUT],
//!     addressing: Addressing::Input,
//!     inputs: &Inputs::default(),
//!     system: b"x86_64-darwin",
//!     builder: b"/usr/bin/env",
//!     args: &[],
//!     env: &[("builder", "/usr/bin/env"), ("name", "dummy"), ("system", "x86_64-darwin")],
//! };
//! let done = Instantiator::new(StoreDir::default()).instantiate(&draft, &mut |_| unreachable!())?;
//! assert_eq!(done.path.as_str(), "xs4l5mv0rfzidxh4d5pigka2nsjpdy1r-dummy.drv");
//! # Ok::<(), nix_exec_store::Error>(())
//! ```
//!
//! [`Instantiator`]: derivation::Instantiator

mod batched;
mod cancel;
pub mod compression;
mod content_address;
pub mod derivation;
mod deriving_path;
mod error;
pub mod fs;
mod hash;
pub mod http;
mod log;
pub mod nar;
mod nix32;
mod open;
mod path_info;
pub mod settings;
mod store;
mod store_dir;
mod store_path;
mod uri;
pub mod wire;

pub use batched::{BatchedStore, Filter};
pub use cancel::{Cancel, CancelWaker};
pub use content_address::{CaMethod, ContentAddress};
pub use derivation::Derivation;
pub use deriving_path::{DerivingPath, OutputsSpec, Target, placeholder};
pub use error::{Context, Error, ErrorKind, Result};
pub use hash::{Hash, HashAlgo, Hasher};
pub use log::{Activity, Level, Log};
pub use open::{open, open_uri};
pub use path_info::{PathInfo, Text};
pub use settings::Settings;
pub use store::{
    Config, MAX_DERIVATION_SIZE, NarSource, OutputPaths, Store, Trust, sort_references_first,
};
pub use store_dir::StoreDir;
pub use store_path::{OutputName, StorePath, StorePathSet};
pub use uri::StoreUri;

/// Locks `mutex`. A panic elsewhere is reported where it happened, not again here.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
