//! Compiled files on disk, by the hash of their text.
//!
//! An entry is a header, then [`Program::to_bytes`]. The header is `nxc`, a format number, the key,
//! and a CRC-32 of the rest. Writers need no lock, for all who write one entry write the same
//! bytes, and an entry that is cut short or damaged is a miss like any other.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use nix_exec_evaluator::{Dialect, Program};
use nix_exec_store::{Hash, HashAlgo, Hasher};
use rustix::fs::{Mode, OFlags};

use crate::world::machine::read_whole;

const MAGIC: [u8; 4] = [b'n', b'x', b'c', Program::FORMAT];
/// When the cache is found to be larger, the entries that were used longest ago go.
const MAX_BYTES: u64 = 256 << 20;
/// About how much is written between two looks at its size.
const BYTES_BETWEEN_LOOKS: u32 = 16 << 20;
/// What a file takes on disk at least.
const BLOCK: usize = 4096;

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

fn header(key: Key, payload: &[u8]) -> Vec<u8> {
    [&MAGIC, key.0.digest(), &crc32fast::hash(payload).to_le_bytes()].concat()
}

#[derive(Clone)]
pub(super) struct Cache {
    folder: PathBuf,
    user: u32,
    max_bytes: u64,
}

impl Cache {
    pub fn at(folder: PathBuf) -> Self {
        Self { folder, user: rustix::process::geteuid().as_raw(), max_bytes: MAX_BYTES }
    }

    fn open(&self, key: Key, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        Ok(rustix::fs::open(self.folder.join(key.0.to_base16()), flags, Mode::RUSR | Mode::WUSR)?
            .into())
    }

    #[expect(unsafe_code)]
    pub fn get(&self, key: Key) -> Option<Program> {
        let file = self.open(key, OFlags::RDONLY).ok()?;
        // Under `sudo` the cache may be somebody else's, who must not choose what we run.
        let status =
            file.metadata().ok().filter(|status| status.is_file() && status.uid() == self.user)?;
        let bytes = (status.len() <= self.max_bytes)
            .then(|| read_whole(&file, &status, u64::MAX).ok())??;
        let (found, payload) = bytes.split_at_checked(MAGIC.len() + key.0.digest().len() + 4)?;
        // SAFETY: the header shows that these are the bytes that `Entry::new` made, in this format.
        (found == header(key, payload)).then(|| unsafe { Program::from_bytes(payload) })?
    }

    /// A cache that cannot be written only makes the next run slower, so nothing is reported.
    pub fn put(&self, Entry(key, payload): Entry) {
        if payload.len() as u64 > self.max_bytes / 4 {
            return;
        }
        let bytes = [&header(key, &payload)[..], &payload].concat();
        let write =
            || self.open(key, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?.write_all(&bytes);
        _ = write().or_else(|_| self.make_folder().and_then(|()| write()));
        // The key is as good as a random number, so nobody need keep count.
        let lot = key.0.digest().first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes));
        if ((lot % BYTES_BETWEEN_LOOKS) as usize) < bytes.len().next_multiple_of(BLOCK) {
            _ = self.prune();
        }
    }

    /// Under `sudo`, folders of root's in a user's home would lock that user out of them.
    fn make_folder(&self) -> io::Result<()> {
        match self.folder.ancestors().find_map(|folder| folder.metadata().ok()) {
            Some(status) if status.uid() == self.user => {
                DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)
            }
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    fn prune(&self) -> io::Result<()> {
        let entries = fs::read_dir(&self.folder)?.flatten().filter_map(|entry| {
            let status = entry.metadata().ok()?;
            Some((
                status.atime().max(status.mtime()),
                status.len().next_multiple_of(BLOCK as u64),
                entry.path(),
            ))
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_unstable_by(|one, other| other.cmp(one));
        let mut kept = 0;
        for (_, size, path) in entries {
            kept += size;
            if kept > self.max_bytes {
                _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;

    fn stored(cache: &Cache, text: &str) -> (Key, Program, PathBuf) {
        let key = Key::of(text.as_bytes(), Dialect::default());
        let program = Program::compile(text.as_bytes(), Dialect::default()).unwrap();
        cache.put(Entry::new(key, &program));
        (key, program, cache.folder.join(key.0.to_base16()))
    }

    #[test]
    fn an_entry_with_any_bit_flipped_or_any_end_cut_off_is_a_miss() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::at(folder.path().join("made/on/demand"));
        let (key, program, path) = stored(&cache, r#"{ a ? "b" }: with a; [ c ./d ]"#);
        assert_eq!(cache.get(key), Some(program));
        let bytes = fs::read(&path).unwrap();
        let flipped = (0..bytes.len() * 8).map(|bit| {
            let mut bytes = bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        for damaged in flipped.chain((0..bytes.len()).map(|length| bytes[..length].to_vec())) {
            fs::write(&path, damaged).unwrap();
            assert_eq!(cache.get(key), None);
        }
    }

    #[test]
    fn an_entry_under_another_name_or_of_another_user_is_a_miss() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::at(folder.path().into());
        let ((one, _, from), (other, _, to)) = (stored(&cache, "1"), stored(&cache, "2"));
        fs::copy(from, to).unwrap();
        assert!(cache.get(one).is_some() && cache.get(other).is_none());
        assert_eq!(Cache { user: cache.user + 1, ..cache }.get(one), None);
    }

    #[test]
    fn pruning_keeps_what_was_used_last() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache { max_bytes: 3 * BLOCK as u64, ..Cache::at(folder.path().into()) };
        let entries: Vec<_> = (0..6).map(|number| stored(&cache, &number.to_string())).collect();
        for (age, (_, _, path)) in (0..).zip(&entries) {
            let time = SystemTime::now() - Duration::from_secs(age * 100);
            File::open(path)
                .unwrap()
                .set_times(fs::FileTimes::new().set_accessed(time).set_modified(time))
                .unwrap();
        }
        cache.prune().unwrap();
        let left: Vec<_> = entries.iter().map(|(_, _, path)| path.exists()).collect();
        assert_eq!(left, [true, true, true, false, false, false]);
    }
}
