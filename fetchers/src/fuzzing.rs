//! The targets of `fuzz/` for parsers that are private. Each panics at a fault.

use std::io;

use nix_exec_base::Settings;
use nix_exec_store::nar;

use crate::flake::LockFile;

/// A tar or a zip, whose tree must make a sound NAR.
pub fn archive(input: &[u8]) {
    for url in ["file:///a", "file:///a.zip"] {
        if let Ok(unpacked) = crate::archive::unpack(input, url) {
            let mut written = Vec::new();
            unpacked.tree.write_nar(&mut written).unwrap();
            return nar::copy(&mut &*written, &mut io::sink()).unwrap();
        }
    }
}

/// A `flake.lock`, which once written must stay as it is.
pub fn lock(input: &[u8]) {
    let settings = Settings::default();
    let Ok(lock) = LockFile::parse(input, &settings) else { return };
    let text = lock.to_text();
    let again = LockFile::parse(text.as_bytes(), &settings).unwrap();
    assert_eq!(again.to_text(), text);
    assert_eq!(again.check(), lock.check());
    assert_eq!(again.changes_from(&lock), "");
}
