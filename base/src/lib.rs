//! What every layer of nix-exec needs. This crate is internal: it is no interface for other
//! programs, and may change in any release.
//!
//! A [`Config`] is handed to whatever does work. It holds the [`Settings`], which have a typed
//! getter each, and the [`Log`], on which an [`Activity`] shows progress. Work that may take long
//! also takes a [`Cancel`]. It fails with an [`Error`], whose [`ErrorKind`] decides the exit status.
//!
//! ```
//! use nix_exec_base::{Cancel, Config, Context, ErrorKind};
//!
//! let mut config = Config::default();
//! config.settings.set("tarball-ttl", "60");
//! assert_eq!(config.settings.tarball_ttl()?, 60);
//!
//! let cancel = Cancel::default();
//! cancel.cancel();
//! let error = cancel.check().context(|| "downloading").unwrap_err();
//! assert_eq!(error.kind(), ErrorKind::Cancelled);
//! assert_eq!(error.to_string(), "downloading: interrupted");
//! # Ok::<(), nix_exec_base::Error>(())
//! ```

mod cancel;
mod config;
mod error;
#[doc(hidden)]
pub mod gate;
pub mod links;
mod log;
pub mod settings;
pub mod threads;

pub use cancel::{Cancel, CancelWaker};
pub use config::Config;
pub use error::{Context, Error, ErrorKind, Result, reason};
pub use log::{Activity, Level, Log, without_escapes};
pub use settings::Settings;
pub use threads::lock;

/// Returns a text file without the byte-order mark that some editors put at its start.
pub fn without_byte_order_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}
