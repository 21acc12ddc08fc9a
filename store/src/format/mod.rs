//! Nix's formats, each with its parsing, writing and checking. None of them knows a store.

mod content_address;
pub mod derivation;
mod deriving_path;
#[cfg(test)]
pub(crate) mod fuzz;
pub(crate) mod hash;
pub mod nar;
pub(crate) mod nix32;
mod path_info;
mod realisation;
pub(crate) mod references;
pub(crate) mod signature;
mod store_dir;
mod store_path;
pub(crate) mod stream;
#[cfg(test)]
pub(crate) mod testing;
mod uri;
pub mod wire;

pub use content_address::{CaMethod, ContentAddress};
pub use derivation::Derivation;
pub use deriving_path::{DerivingPath, OutputsSpec, Target, placeholder};
pub use hash::{Hash, HashAlgo, Hasher};
pub use path_info::{PathInfo, Text};
pub use realisation::{OutputId, Realisation};
pub use store_dir::StoreDir;
pub use store_path::{OutputName, StorePath, StorePathSet};
pub use uri::StoreUri;
