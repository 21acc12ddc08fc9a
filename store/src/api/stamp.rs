//! The one rule by which every cache tells that files have not changed, without reading them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use nix_exec_base::links::LastLink;
use rustix::fs::{FileType, Stat};

use crate::format::{Hash, HashAlgo, Hasher};

/// How far a file's time may lag behind the clock.
const TICK: Duration = Duration::from_millis(20);
/// The same on a file system that keeps only seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// A hash of the names, identities, modes, sizes and times of some files.
pub struct Stamp {
    hasher: Hasher,
    begun: Duration,
    /// It is false once a file could change without its status showing that.
    is_reliable: bool,
    /// The device that was last found to hold real files.
    real_device: Option<u64>,
}

impl Stamp {
    /// Must be called before the files are looked at.
    pub fn begin() -> Self {
        let begun = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { hasher: Hasher::new(HashAlgo::Sha256), begun, is_reliable: true, real_device: None }
    }

    /// Returns the stamp of one file, as [`finish`](Self::finish) does.
    pub fn of(path: &Path, last: LastLink) -> Option<Hash> {
        let mut stamp = Self::begin();
        stamp.add_path(path, last);
        stamp.finish()
    }

    /// Adds anything else that the cached result depends on.
    pub fn add_bytes(&mut self, bytes: &[u8]) {
        self.hasher.update(&bytes.len().to_le_bytes());
        self.hasher.update(bytes);
    }

    /// Looks at a file and adds it.
    pub fn add_path(&mut self, path: &Path, last: LastLink) {
        let status = match last {
            LastLink::Follow => rustix::fs::stat(path),
            LastLink::Keep => rustix::fs::lstat(path),
        };
        match status {
            Ok(status) => self.add_file(path, &status),
            Err(_) => self.is_reliable = false,
        }
    }

    /// Adds a file that has been looked at.
    pub fn add_file(&mut self, path: &Path, status: &Stat) {
        let time =
            |seconds: i64, nanoseconds: u32| Duration::new(seconds.max(0) as u64, nanoseconds);
        let modified = time(status.st_mtime, status.st_mtime_nsec as u32);
        let changed = time(status.st_ctime, status.st_ctime_nsec as u32);
        let tick = |time: Duration| if time.subsec_nanos() == 0 { COARSE_TICK } else { TICK };
        // A second change within the same tick would leave the times as they are.
        let is_fresh = changed.saturating_add(tick(changed)) > self.begun
            || modified.abs_diff(self.begun) < tick(modified);
        self.is_reliable &= !is_fresh && self.is_real(path, status);
        let numbers: [i128; 6] = [
            status.st_dev.into(),
            status.st_ino.into(),
            status.st_mode.into(),
            status.st_size.into(),
            modified.as_nanos() as i128,
            changed.as_nanos() as i128,
        ];
        self.add_bytes(path.as_os_str().as_bytes());
        self.hasher.update(numbers.map(|number| (number as u64).to_le_bytes()).as_flattened());
    }

    /// Whether the file's times follow its contents. Those of a pipe, or in /proc and /sys, do not.
    fn is_real(&mut self, path: &Path, status: &Stat) -> bool {
        match FileType::from_raw_mode(status.st_mode) {
            FileType::Symlink => return true,
            FileType::RegularFile | FileType::Directory => {}
            _ => return false,
        }
        if self.real_device != Some(status.st_dev)
            && (status.st_blocks > 0
                || rustix::fs::statfs(path).is_ok_and(|system| system.f_blocks > 0))
        {
            self.real_device = Some(status.st_dev);
        }
        self.real_device == Some(status.st_dev)
    }

    /// Returns `None` if the same stamp could later stand for other contents.
    pub fn finish(self) -> Option<Hash> {
        self.is_reliable.then(|| self.hasher.finish())
    }
}

#[test]
fn only_a_settled_real_file_has_a_stamp_and_any_change_gives_another() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("file");
    let stamp_later = |delay| {
        let mut stamp = Stamp::begin();
        stamp.begun = Duration::from_secs(
            file.metadata()
                .map_or(0, |status| std::os::unix::fs::MetadataExt::ctime(&status) as u64 + delay),
        );
        stamp.add_path(&file, LastLink::Follow);
        stamp.finish()
    };
    assert_eq!(stamp_later(10), None);
    std::fs::write(&file, "one").unwrap();
    assert_eq!(stamp_later(0), None);
    let first = stamp_later(10).unwrap();
    assert_eq!(stamp_later(20), Some(first));

    let modified = file.metadata().unwrap().modified().unwrap();
    std::thread::sleep(TICK);
    std::fs::write(&file, "two").unwrap();
    std::fs::File::open(&file).unwrap().set_modified(modified).unwrap();
    assert_ne!(stamp_later(10).unwrap(), first);
    for changing in ["/proc/uptime", "/dev/urandom"] {
        assert_eq!(Stamp::of(changing.as_ref(), LastLink::Follow), None);
    }
}
