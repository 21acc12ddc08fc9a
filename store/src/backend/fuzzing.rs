//! The targets of `fuzz/` for parsers that are private. Each panics at a fault.

use std::fmt::Debug;
use std::io;

use nix_exec_base::{Level, Log, Result};

use super::cache::narinfo::NarInfo;
use super::daemon::replies;
use crate::format::wire::{WireRead, WireWrite};
use crate::format::{StoreDir, StorePath};
use crate::protocol::{self, export};

/// Whatever is read from `input` is read again from what is written for it.
fn round_trip<T: Debug + PartialEq>(
    input: &[u8],
    read: impl Fn(&mut &[u8]) -> Result<T>,
    write: impl Fn(&mut Vec<u8>, &T) -> Result<()>,
) {
    if let Ok(value) = read(&mut &*input) {
        let mut written = Vec::new();
        write(&mut written, &value).unwrap();
        assert_eq!(read(&mut &*written), Ok(value));
    }
}

/// A `.narinfo` file.
pub fn narinfo(input: &[u8]) {
    let dir = &StoreDir::default();
    round_trip(
        input,
        |text| NarInfo::parse(dir, text),
        |out, it| Ok(io::Write::write_all(out, it.print(dir).as_bytes())?),
    );
}

/// Each record that a peer may send, and a daemon's replies.
pub fn wire(input: &[u8]) {
    let (dir, path) = (&StoreDir::default(), StorePath::from_digest(&[0; 20], "a").unwrap());
    round_trip(input, |it| it.read_paths(dir), |out, it| out.write_paths(dir, it));
    round_trip(
        input,
        |it| protocol::read_info(it, dir, path.clone()),
        |out, it| protocol::write_info(out, dir, it),
    );
    round_trip(
        input,
        |it| protocol::read_derivation(it, dir, "a"),
        |out, it| protocol::write_derivation(out, dir, it),
    );
    round_trip(
        input,
        |it| export::read_registrations(dir, it),
        |out, all| {
            out.extend(all.iter().flat_map(|it| export::registration(dir, it, true).into_bytes()));
            Ok(())
        },
    );
    _ = export::read_entry(dir, &mut &*input, &mut io::sink());
    _ = replies::relay(&mut &*input, &Log::to(Level::Info, io::sink()), None);
    _ = replies::read_build_result(&mut &*input, 37);
}
