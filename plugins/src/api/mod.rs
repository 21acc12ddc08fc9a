//! The functions of `nix-exec.h`, a file per subject.
//!
//! Their parameters have types that only C can make, each of which says what the header asks of the
//! caller. So their bodies are safe code, but for the calls back into the plugin.
#![expect(unsafe_code)]

mod builders;
mod context;
mod evaluate;
mod external;
mod get;
mod guard;
mod init;
mod parameters;
mod primop;
mod realise;
mod references;
mod store;
mod surroundings;
mod value;

pub use guard::Fault;
pub use primop::{Callee, PrimOpFun};
