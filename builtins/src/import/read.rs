//! Finds and reads the file that an import means.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use nix_exec_evaluator::{Error, Evaluator, Path, Result};
use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::locate::Link;
use crate::{Session, files, shipped};

/// As many as Nix follows.
const MAX_LINKS: usize = 1024;
/// More than compiles, so that an endless file gets that error.
const MAX_BYTES: u64 = (1 << 30) + 1;

/// The file's path and text. Its relative paths count from where its last symbolic link leads, but
/// the links among its folders stay as they are written.
pub(super) fn read(ev: &Evaluator, mut path: Path) -> Result<(Path, Vec<u8>)> {
    if let Some(text) = shipped::text(&path) {
        return Ok((path, text.into()));
    }
    for _ in 0..MAX_LINKS {
        let outcome = attempt(ev, path, Link::Keep)?;
        match outcome.as_ref().err().and_then(Errno::from_io_error) {
            Some(Errno::LOOP) => {
                let target = Session::of(ev).access(&path, Link::Keep, |real| real.read_link())?;
                let target = files::must_exist(target, path)?;
                // `/dev/stdin` and `<(…)` lead to a link whose target is no path.
                if target.is_relative()
                    && path.starts_with(b"/dev/fd/") | path.starts_with(b"/proc/self/fd/")
                {
                    return read_through(ev, path);
                }
                let parent = if target.is_absolute() { &[][..] } else { &path[..] };
                let written = ev.path([parent, b"/../", target.as_os_str().as_bytes()].concat());
                // Nix lets `..` in the target undo a linked folder, and fails if nothing is there.
                let session = Session::of(ev);
                path = match session.access(&written, Link::Keep, |real| real.symlink_metadata())? {
                    Ok(_) => written,
                    Err(_) => ev.path(session.resolve(&path, Link::Follow)?),
                };
            }
            Some(Errno::ISDIR) => {
                return read_through(ev, ev.path([&*path, b"/default.nix"].concat()));
            }
            _ => return Ok((path, files::must_exist(outcome, path)?)),
        }
    }
    Err(Error::other(format!(
        "too many symbolic links encountered while traversing the path '{path}'"
    )))
}

fn read_through(ev: &Evaluator, path: Path) -> Result<(Path, Vec<u8>)> {
    Ok((path, files::must_exist(attempt(ev, path, Link::Follow)?, path)?))
}

fn attempt(ev: &Evaluator, path: Path, last: Link) -> Result<io::Result<Vec<u8>>> {
    let flags = OFlags::RDONLY
        | OFlags::CLOEXEC
        | if last == Link::Keep { OFlags::NOFOLLOW } else { OFlags::empty() };
    Session::of(ev).access(&path, last, |real| {
        let file = File::from(rustix::fs::open(real, flags, Mode::empty())?);
        read_whole(&file, &file.metadata()?)
    })
}

/// Reads a file that was just opened, with one system call if it is as long as `status` says.
pub(super) fn read_whole(file: &File, status: &Metadata) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if status.is_file() && (1..MAX_BYTES).contains(&status.len()) {
        bytes.try_reserve_exact(status.len() as usize + 1)?;
        if rustix::io::read(file, spare_capacity(&mut bytes))? as u64 == status.len() {
            return Ok(bytes);
        }
    }
    file.take(MAX_BYTES).read_to_end(&mut bytes).and(Ok(bytes))
}
