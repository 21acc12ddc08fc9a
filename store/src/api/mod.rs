//! What every kind of store can be asked, and what can be done knowing only that.

mod batched;
pub(crate) mod copy;
mod follow;
mod missing;
pub(crate) mod parameters;
pub(crate) mod stamp;
mod store;
mod upkeep;

pub use batched::{BatchedStore, Filter};
pub use copy::copy_closure;
pub use follow::follow_to_store;
pub use missing::Missing;
pub use store::{MAX_DERIVATION_SIZE, NarSource, OutputPaths, Store, Trust, sort_references_first};
pub(crate) use store::{add_nar, invalid_path, read_derivation};
pub use upkeep::{Freed, Root, Upkeep, Verification};
