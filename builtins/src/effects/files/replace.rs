//! Gives a regular file new contents, so that a failure leaves the old ones.
//!
//! The contents go to a [`Draft`], a hidden file in the same directory. That is given the old file's
//! owner, mode and extended attributes, and is then renamed over it. Where one of those steps is not
//! allowed, the file is [overwritten](overwrite) in place, after room has been made for all of it.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD, FallocateFlags, Mode, OFlags, StatxAttributes};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::attributes::{Attributes, may_change, special_flags};
use super::busy::Closer;
use super::hidden::HiddenName;
use super::in_use::is_in_use;
use super::status_if_any;
use super::streams::open_regular;

/// The mode of a draft until it is complete.
pub(super) const PRIVATE: u32 = 0o600;

/// What a file is to hold.
#[derive(Clone, Copy)]
pub(super) enum Contents<'a> {
    Bytes(&'a [u8]),
    File(&'a File),
    /// A file without a name, which becomes the draft itself if it can be given one.
    Unnamed(&'a File),
}

impl Contents<'_> {
    fn len(self) -> io::Result<u64> {
        match self {
            Self::Bytes(bytes) => Ok(bytes.len() as u64),
            Self::File(file) | Self::Unnamed(file) => Ok(file.metadata()?.len()),
        }
    }

    /// Writes at most `limit` bytes from the offset `start` on, and returns their number.
    fn write_to(self, mut target: &File, start: u64, limit: u64) -> io::Result<u64> {
        match self {
            Self::Bytes(bytes) => io::copy(&mut bytes[start as usize..].take(limit), &mut target),
            Self::File(mut file) | Self::Unnamed(mut file) => {
                file.seek(SeekFrom::Start(start))?;
                io::copy(&mut file.take(limit), &mut target)
            }
        }
    }
}

/// Makes `contents` those of the file at `place`, which does not end in a link. Without a `mode` the
/// file keeps its own, or gets the usual one if it is new.
pub(super) fn replace(place: &Path, contents: Contents, mode: Option<u32>) -> io::Result<()> {
    check_size_limit(contents.len()?)?;
    let Some(old) = status_if_any(place)? else {
        let draft = Draft::holding(place, contents, mode.map(|mode| mode & PRIVATE))?;
        draft.fill(contents)?;
        if let Some(mode) = mode {
            draft.file().set_permissions(Permissions::from_mode(mode))?;
        }
        return draft.close().rename_to(place);
    };
    if let Some(mut attributes) = attributes_to_keep(place, &old)
        && let Some(draft) = if_allowed(Draft::holding(place, contents, Some(PRIVATE)))?
    {
        attributes.mode = mode.unwrap_or(attributes.mode);
        draft.fill(contents)?;
        draft.flush_if_remote()?;
        if attributes.apply(draft.file()).is_ok()
            && if_allowed(draft.close().rename_to(place))?.is_some()
        {
            return Ok(());
        }
    }
    overwrite(place, contents, mode)
}

/// Returns what a draft needs in order to take the place of the file `old`, or `None` if none can.
pub(super) fn attributes_to_keep(place: &Path, old: &Metadata) -> Option<Attributes> {
    const NOT_CARRIED: StatxAttributes = StatxAttributes::MOUNT_ROOT.union(StatxAttributes::NODUMP);
    if is_in_use(old) || special_flags(place).intersects(NOT_CARRIED) {
        return None;
    }
    Attributes::read(place, old).ok().map(Attributes::for_new_contents)
}

/// Turns a refusal to create or rename a draft into `None`, which calls for writing in place. A full
/// or failing disk stays an error.
pub(super) fn if_allowed<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if is_disk_full(&error) || error.raw_os_error() == Some(libc::EIO) => Err(error),
        Err(_) => Ok(None),
    }
}

pub(super) fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Returns the size that `ulimit -f` allows a file.
pub(super) fn size_limit() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// Fails where writing would end this process by SIGXFSZ, with the file half written.
pub(super) fn check_size_limit(size: u64) -> io::Result<()> {
    if size > size_limit() { Err(Errno::FBIG.into()) } else { Ok(()) }
}

/// Writes over the file at `place`, and gives it the `mode` if there is one.
pub(super) fn overwrite(place: &Path, contents: Contents, mode: Option<u32>) -> io::Result<()> {
    let closer = Closer::new();
    let file = open_in_place(place)?;
    let old_mode = file.metadata()?.mode() & 0o7777;
    let new_mode = mode.unwrap_or(old_mode);
    let set_mode = |mode| file.set_permissions(Permissions::from_mode(mode));
    // Neither the old contents nor the new ones may show under the other's wider mode.
    if new_mode != old_mode {
        set_mode(old_mode & new_mode)?;
    }
    if let Err(error) = write_over(&file, contents) {
        _ = set_mode(old_mode);
        return Err(error);
    }
    // Writing has cleared any set-ID bits, which only the owner can put back.
    match set_mode(new_mode) {
        Err(error) if new_mode != old_mode => return Err(error),
        _ => closer.close(file),
    }
    Ok(())
}

/// Fails if [`overwrite`] would not be allowed to open the file.
pub(super) fn check_can_overwrite(place: &Path) -> io::Result<()> {
    match rustix::fs::access(place, Access::WRITE_OK) {
        Err(Errno::ACCESS) if may_change(&place.symlink_metadata()?) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Opens a file for writing, even a read-only one if it is the user's own.
fn open_in_place(place: &Path) -> io::Result<File> {
    // With `CREATE` the kernel refuses a file that another user has planted in /tmp.
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let open = || Ok(File::from(rustix::fs::open(place, flags, Mode::from_raw_mode(PRIVATE))?));
    let refusal: io::Error = match open() {
        Err(error) => error,
        file => return file,
    };
    let Ok(reader) = open_regular(place) else { return Err(refusal) };
    let old = reader.metadata()?;
    if refusal.kind() != ErrorKind::PermissionDenied || !may_change(&old) {
        return Err(refusal);
    }
    reader.set_permissions(Permissions::from_mode(old.mode() | 0o200)).map_err(|_| refusal)?;
    let file = open();
    reader.set_permissions(old.permissions())?;
    file
}

/// Writes what lies beyond the old end first, so that a full disk shows before anything is lost.
fn write_over(mut file: &File, contents: Contents) -> io::Result<()> {
    // The files in /proc and /sys have no real size, and want their value in one piece.
    if rustix::fs::fstatvfs(file)?.f_blocks == 0 {
        _ = file.set_len(0);
        return contents.write_to(file, 0, u64::MAX).map(drop);
    }
    let old_size = file.metadata()?.len();
    let overlap = old_size.min(contents.len()?);
    // The old file may have holes. Not every file system can fill them ahead.
    let reserved = rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, overlap);
    if let Some(error) = reserved.err().map(io::Error::from).filter(is_disk_full) {
        return Err(error);
    }
    file.seek(SeekFrom::Start(overlap))?;
    let added = contents.write_to(file, overlap, u64::MAX).inspect_err(|_| {
        _ = file.set_len(old_size);
    })?;
    file.rewind()?;
    contents.write_to(file, 0, overlap)?;
    file.set_len(overlap + added)
}

/// A hidden file that is to take the place of another. Dropping it removes it.
pub(super) struct Draft {
    name: HiddenName,
    file: File,
    /// `None` if the draft is a link to a file that already has its contents.
    closer: Option<Closer>,
}

impl Draft {
    /// Creates an empty draft in the directory of `place`.
    pub fn create(place: &Path, mode: u32) -> io::Result<Self> {
        let closer = Some(Closer::new());
        let mut options = File::options();
        options.write(true).create_new(true).mode(mode);
        let (name, file) = HiddenName::create(place, |name| options.open(name))?;
        Ok(Self { name, file, closer })
    }

    /// Makes a draft that [`fill`](Self::fill) completes. Without a `mode` it has the usual one.
    fn holding(place: &Path, contents: Contents, mode: Option<u32>) -> io::Result<Self> {
        if let Contents::Unnamed(file) = contents
            && let Ok(name) = link_beside(place, file, mode)
        {
            return Ok(Self { name, file: file.try_clone()?, closer: None });
        }
        Self::create(place, mode.unwrap_or(0o666))
    }

    fn fill(&self, contents: Contents) -> io::Result<()> {
        if self.closer.is_some() {
            contents.write_to(self.file(), 0, u64::MAX)?;
        }
        Ok(())
    }

    /// Brings out a full disk on a network file system, where a write only fills a local cache.
    pub fn flush_if_remote(&self) -> io::Result<()> {
        const NFS: u32 = 0x6969;
        const CIFS: u32 = 0xff53_4d42;
        const SMB2: u32 = 0xfe53_4d42;
        const CEPH: u32 = 0x00c3_6400;
        const FUSE: u32 = 0x6573_5546;
        match rustix::fs::fstatfs(self.file())?.f_type as u32 {
            NFS | CIFS | SMB2 | CEPH | FUSE => self.file().sync_data(),
            _ => Ok(()),
        }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Closes the draft and returns its name, which removes it unless it is renamed.
    pub fn close(self) -> HiddenName {
        if let Some(closer) = self.closer {
            closer.close(self.file);
        }
        self.name
    }
}

fn link_beside(place: &Path, unnamed: &File, mode: Option<u32>) -> io::Result<HiddenName> {
    if let Some(mode) = mode {
        unnamed.set_permissions(Permissions::from_mode(mode))?;
    }
    let source = format!("/proc/self/fd/{}", unnamed.as_raw_fd());
    let link =
        |name: &Path| Ok(rustix::fs::linkat(CWD, &source, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
    Ok(HiddenName::create(place, link)?.0)
}
