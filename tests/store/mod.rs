//! The store and the runner, through the command line. When root runs these tests, each runs a
//! second time as an ordinary user.

mod archives;
mod builds;
mod builtin_builders;
mod collection;
mod crashes;
mod daemons;
mod deep;
mod eval_store;
mod parity;
mod place;
mod probe;
mod sandbox;
mod scripts;
mod trust;
mod wording;
