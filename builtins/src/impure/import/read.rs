//! Finds and reads the file that an import means.

use nix_exec_evaluator::{Error, Evaluator, Path, Result};
use rustix::io::Errno;

use crate::world::{Link, World, must_exist};

/// As many as Nix follows.
const MAX_LINKS: usize = 1024;
/// More than compiles, so that an endless file gets that error.
const MAX_BYTES: u64 = (1 << 30) + 1;

/// The file's path and text. Its relative paths count from where its last symbolic link leads, but
/// the links among its folders stay as they are written.
pub(super) fn read(ev: &Evaluator, mut path: Path) -> Result<(Path, Vec<u8>)> {
    let world = World::of(ev);
    let read_through =
        |path: Path| Ok((path, must_exist(world.read(&path, Link::Follow, MAX_BYTES)?, path)?));
    for _ in 0..MAX_LINKS {
        let outcome = world.read(&path, Link::Keep, MAX_BYTES)?;
        match outcome.as_ref().err().and_then(Errno::from_io_error) {
            Some(Errno::LOOP) => {
                let target = must_exist(world.read_link(&path)?, path)?;
                let is_absolute = target.starts_with(b"/");
                // `/dev/stdin` and `<(…)` lead to a link whose target is no path.
                if !is_absolute
                    && path.starts_with(b"/dev/fd/") | path.starts_with(b"/proc/self/fd/")
                {
                    return read_through(path);
                }
                let parent = if is_absolute { &[][..] } else { &path[..] };
                let written = ev.path([parent, b"/../", &target].concat());
                // Nix lets `..` in the target undo a linked folder, and fails if nothing is there.
                path = match world.file_type(&written, Link::Keep)? {
                    Ok(_) => written,
                    Err(_) => ev.path(world.resolve(&path, Link::Follow)?),
                };
            }
            Some(Errno::ISDIR) => return read_through(ev.path([&*path, b"/default.nix"].concat())),
            _ => return Ok((path, must_exist(outcome, path)?)),
        }
    }
    Err(Error::other(format!(
        "too many symbolic links encountered while traversing the path '{path}'"
    )))
}
