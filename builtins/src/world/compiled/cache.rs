//! Compiled files on disk, by the hash of their text. An entry holds [`Program::to_bytes`].

use nix_exec_evaluator::{Dialect, Program};
use nix_exec_store::{Hash, HashAlgo, Hasher};

use crate::world::disk_cache::DiskCache;

/// Stands for a text, as this version compiles it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key(Hash);

impl Key {
    pub fn of(text: &[u8], dialect: Dialect) -> Self {
        let Dialect { pipe_operators, no_url_literals } = dialect;
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        hasher.update(env!("CARGO_PKG_VERSION").as_bytes());
        hasher.update(&[0, Program::FORMAT, pipe_operators.into(), no_url_literals.into()]);
        hasher.update(Program::FINGERPRINT.as_bytes());
        hasher.update(text);
        Self(hasher.finish())
    }
}

/// The bytes of an entry.
pub(super) struct Entry(Key, Vec<u8>);

impl Entry {
    pub fn new(key: Key, program: &Program) -> Self {
        Self(key, program.to_bytes())
    }
}

#[derive(Clone)]
pub(super) struct Cache(DiskCache);

impl Cache {
    pub fn open() -> Option<Self> {
        DiskCache::named("compiled", [b'n', b'x', b'c', Program::FORMAT]).map(Self)
    }

    #[expect(unsafe_code)]
    pub fn get(&self, key: Key) -> Option<Program> {
        // SAFETY: these are the bytes that `Entry::new` made, in this format.
        self.0.get(key.0, |bytes| unsafe { Program::from_bytes(bytes) })
    }

    pub fn put(&self, Entry(key, bytes): Entry) {
        self.0.put(key.0, &bytes);
    }
}
