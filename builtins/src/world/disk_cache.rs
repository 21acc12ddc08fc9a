//! Entries on disk that can be made again, each under a hash.
//!
//! An entry's header is four bytes that name its format, its key, and a CRC-32 of the rest. Writers
//! need no lock, for an entry that is cut short, mixed or damaged is a miss like any other.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use nix_exec_base::settings::xdg_home;
use nix_exec_store::Hash;
use rustix::fs::{Mode, OFlags};

use super::machine::read_whole;

/// When the cache is found to be larger, the entries that were used longest ago go.
const MAX_BYTES: u64 = 256 << 20;
/// About how much is written between two looks at its size.
const BYTES_BETWEEN_LOOKS: u32 = 16 << 20;
/// What a file takes on disk at least.
const BLOCK: usize = 4096;

#[derive(Clone)]
pub(super) struct DiskCache {
    folder: PathBuf,
    magic: [u8; 4],
    user: u32,
    max_bytes: u64,
}

impl DiskCache {
    /// One of ours in the user's cache folder, if there is such a folder.
    pub fn named(name: &str, magic: [u8; 4]) -> Option<Self> {
        Some(Self::at(
            xdg_home("XDG_CACHE_HOME", ".cache").ok()?.join("nix-exec").join(name),
            magic,
        ))
    }

    fn at(folder: PathBuf, magic: [u8; 4]) -> Self {
        Self { folder, magic, user: rustix::process::geteuid().as_raw(), max_bytes: MAX_BYTES }
    }

    fn header(&self, key: Hash, payload: &[u8]) -> Vec<u8> {
        [&self.magic, key.digest(), &crc32fast::hash(payload).to_le_bytes()].concat()
    }

    fn open(&self, key: Hash, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        Ok(rustix::fs::open(self.folder.join(key.to_base16()), flags, Mode::RUSR | Mode::WUSR)?
            .into())
    }

    /// `read` is given only bytes that were [`put`](Self::put) under this key, in this format.
    pub fn get<T>(&self, key: Hash, read: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let file = self.open(key, OFlags::RDONLY).ok()?;
        // Under `sudo` the cache may be somebody else's, who must not choose what we run.
        let status =
            file.metadata().ok().filter(|status| status.is_file() && status.uid() == self.user)?;
        let bytes = (status.len() <= self.max_bytes)
            .then(|| read_whole(&file, &status, u64::MAX).ok())??;
        let (found, payload) = bytes.split_at_checked(self.magic.len() + key.digest().len() + 4)?;
        (found == self.header(key, payload)).then(|| read(payload))?
    }

    /// A cache that cannot be written only makes the next run slower, so nothing is reported.
    pub fn put(&self, key: Hash, payload: &[u8]) {
        if payload.len() as u64 > self.max_bytes / 4 {
            return;
        }
        let bytes = [&self.header(key, payload), payload].concat();
        let write =
            || self.open(key, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?.write_all(&bytes);
        _ = write().or_else(|_| self.make_folder().and_then(|()| write()));
        // The key is as good as a random number, so nobody need keep count.
        let lot = key.digest().first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes));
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

    fn at(folder: PathBuf) -> DiskCache {
        DiskCache::at(folder, *b"test")
    }

    fn stored(cache: &DiskCache, text: &str) -> (Hash, Vec<u8>, PathBuf) {
        let key = Hash::sha256(text);
        cache.put(key, text.as_bytes());
        (key, text.into(), cache.folder.join(key.to_base16()))
    }

    impl DiskCache {
        fn bytes(&self, key: Hash) -> Option<Vec<u8>> {
            self.get(key, |bytes| Some(bytes.to_vec()))
        }
    }

    #[test]
    fn an_entry_with_any_bit_flipped_or_any_end_cut_off_is_a_miss() {
        let folder = tempfile::tempdir().unwrap();
        let cache = at(folder.path().join("made/on/demand"));
        let (key, contents, path) = stored(&cache, r#"{ a ? "b" }: with a; [ c ./d ]"#);
        assert_eq!(cache.bytes(key), Some(contents));
        let bytes = fs::read(&path).unwrap();
        let flipped = (0..bytes.len() * 8).map(|bit| {
            let mut bytes = bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        });
        for damaged in flipped.chain((0..bytes.len()).map(|length| bytes[..length].to_vec())) {
            fs::write(&path, damaged).unwrap();
            assert_eq!(cache.bytes(key), None);
        }
    }

    #[test]
    fn an_entry_under_another_name_or_of_another_user_is_a_miss() {
        let folder = tempfile::tempdir().unwrap();
        let cache = at(folder.path().into());
        let ((one, _, from), (other, _, to)) = (stored(&cache, "1"), stored(&cache, "2"));
        fs::copy(from, to).unwrap();
        assert!(cache.bytes(one).is_some() && cache.bytes(other).is_none());
        assert_eq!(DiskCache { user: cache.user + 1, ..cache }.bytes(one), None);
    }

    #[test]
    fn pruning_keeps_what_was_used_last() {
        let folder = tempfile::tempdir().unwrap();
        let cache = DiskCache { max_bytes: 3 * BLOCK as u64, ..at(folder.path().into()) };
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
