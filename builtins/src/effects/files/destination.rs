//! Finds out what a path that is to be written leads to: a file, a stream or an open descriptor.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix_exec_base::Cancel;
use rustix::fs::{OFlags, PROC_SUPER_MAGIC};
use rustix::io::Errno;

use super::streams::{Opening, open_to_write};
use super::{directory_of, in_use};
use crate::world::{Guard, Kind, Pinned};

/// The kernel follows no more links than this either.
const MAX_LINKS: usize = 40;

/// Where the bytes go that are written to a path.
pub(crate) enum Destination {
    /// A descriptor that this process has inherited, by a name like `/dev/stdout`. Opening that name
    /// would give a file a second position, from which the two would write over each other.
    Descriptor(BorrowedFd<'static>),
    /// A pipe or a device, which can only be written into.
    Stream(Pinned),
    /// A regular file, which need not exist yet. The path does not end in a symbolic link.
    File(Pinned),
}

impl Destination {
    pub fn of(guard: &Guard, path: &Path) -> io::Result<Self> {
        let mut place = path.to_owned();
        for _ in 0..=MAX_LINKS {
            if let Some(number) = descriptor_by_name(&place) {
                return Self::descriptor(guard, path, number);
            }
            let status = match place.symlink_metadata() {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    return Self::new_file(guard, &place);
                }
                status => status?,
            };
            if status.is_file() {
                return guard.entry(Kind::Write, &place).map(Self::File);
            }
            if status.is_dir() {
                return Err(Errno::ISDIR.into());
            }
            // The links in /proc lead to open files, which may have no path.
            if !status.is_symlink() || is_in_proc(&place) {
                return match descriptor_in_proc(&place) {
                    Some(number) => Self::descriptor(guard, path, number),
                    None => guard.file(Kind::Write, path).map(Self::Stream),
                };
            }
            // The kernel refuses to follow some links, such as another user's in /tmp.
            if let Err(error) = place.metadata()
                && error.kind() != ErrorKind::NotFound
            {
                return Err(error);
            }
            place = directory_of(&place).join(place.read_link()?);
        }
        Err(Errno::LOOP.into())
    }

    fn new_file(guard: &Guard, place: &Path) -> io::Result<Self> {
        match place.as_os_str().as_bytes() {
            [] | [.., b'/', b'.'] | [.., b'/', b'.', b'.'] => Err(Errno::NOENT.into()),
            [.., b'/'] => Err(Errno::ISDIR.into()),
            _ => guard.entry(Kind::Write, place).map(Self::File),
        }
    }

    fn descriptor(guard: &Guard, path: &Path, number: RawFd) -> io::Result<Self> {
        // Any other descriptor is one of nix-exec's own, such as the store's database.
        let descriptor = in_use::inherited_descriptor(number).ok_or(Errno::NOENT)?;
        guard.file(Kind::Write, path)?;
        if rustix::fs::fcntl_getfl(descriptor)? & OFlags::ACCMODE == OFlags::RDONLY {
            return Err(io::Error::other("it is open only for reading"));
        }
        Ok(Self::Descriptor(descriptor))
    }

    /// Opens the destination as a shell's `>` or `>>` does.
    pub fn open(&self, opening: Opening, cancel: &Cancel) -> io::Result<File> {
        match self {
            Self::Descriptor(descriptor) => descriptor.try_clone_to_owned().map(File::from),
            Self::Stream(path) => open_to_write(path, opening, OFlags::empty(), cancel),
            Self::File(place) => {
                open_to_write(place, opening, OFlags::CREATE | OFlags::NOFOLLOW, cancel)
            }
        }
    }
}

/// Recognises the usual names of descriptors, which then work even where /proc is not mounted.
fn descriptor_by_name(path: &Path) -> Option<RawFd> {
    match path.to_str()? {
        "/dev/stdout" => Some(1),
        "/dev/stderr" => Some(2),
        other => other.strip_prefix("/dev/fd/")?.parse().ok(),
    }
}

fn is_in_proc(link: &Path) -> bool {
    rustix::fs::statfs(directory_of(link)).is_ok_and(|system| system.f_type == PROC_SUPER_MAGIC)
}

/// Returns the number of the descriptor of this process that `link` stands for, if it stands for one.
fn descriptor_in_proc(link: &Path) -> Option<RawFd> {
    let number = link.file_name()?.to_str()?.parse().ok()?;
    let directory = directory_of(link).canonicalize().ok()?;
    let is_ours = directory.starts_with(Path::new("/proc/self").canonicalize().ok()?);
    (is_ours && directory.ends_with("fd")).then_some(number)
}
