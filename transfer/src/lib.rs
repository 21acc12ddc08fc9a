//! Bytes in motion. This crate is internal: it is no interface for other programs, and may change
//! in any release.
//!
//! An [`http::Client`] sends an [`http::Request`] and yields an [`http::Response`], which is a
//! stream. A [`compression::Compression`] packs and unpacks streams as binary caches do, and a
//! [`compression::Format`] is anything that can be unpacked.
//!
//! ```
//! use nix_exec_transfer::http::{Client, Request};
//!
//! let client = Client::new(nix_exec_base::Settings::default().http()?);
//! assert_eq!(client.send(Request::get("file:///no/such/file"))?.status(), 404);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod compression;
pub mod http;
