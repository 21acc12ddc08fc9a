//! The numbers of the protocol of `nix-store --serve`.

use nix_exec_base::{Result, bail};

pub const CLIENT_MAGIC: u64 = 0x390c_9deb;
pub const SERVER_MAGIC: u64 = 0x5452_eecb;
/// The minor versions of protocol 2 that we speak. Nix 2.3 has the oldest.
const OLDEST: u8 = 5;
const NEWEST: u8 = 7;
/// What we announce.
pub const VERSION: u64 = 2 << 8 | NEWEST as u64;

pub const VALID_PATHS: u64 = 1;
pub const PATH_INFOS: u64 = 2;
pub const NAR: u64 = 3;
pub const IMPORT: u64 = 4;
pub const EXPORT: u64 = 5;
pub const BUILD_PATHS: u64 = 6;
pub const CLOSURE: u64 = 7;
pub const BUILD_DERIVATION: u64 = 8;
pub const ADD_NAR: u64 = 9;

/// The minor version to speak with a `peer` that has announced `theirs`.
pub fn agree(peer: &str, theirs: u64) -> Result<u8> {
    let (major, minor) = (theirs >> 8, theirs as u8);
    if major != 2 || minor < OLDEST {
        bail!("the {peer} speaks protocol {major}.{minor}; we need 2.{OLDEST} or later");
    }
    Ok(minor.min(NEWEST))
}
