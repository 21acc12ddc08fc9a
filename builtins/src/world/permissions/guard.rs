//! Reaches files so that a link which is swapped after the check leads nowhere else.
//!
//! The file, or the folder that has it, is opened first. The kernel then says which it is, that is
//! held against the grants, and the work is done through the descriptor's name in `/proc`.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use rustix::fs::{Mode, OFlags};

use super::grant::resolved;
use super::{Grant, Kind, Permissions, refusal};
use crate::world::{Link, os_path};

/// Without permissions, it gives each path back as it is.
#[derive(Clone, Default)]
pub(crate) struct Guard(pub Option<Arc<Permissions>>);

/// A path that leads to the same place for as long as it is kept.
pub(crate) struct Pinned {
    path: PathBuf,
    _anchor: Option<OwnedFd>,
}

impl std::ops::Deref for Pinned {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<Path> for Pinned {
    fn as_ref(&self) -> &Path {
        self
    }
}

impl Pinned {
    fn loose(path: &Path) -> Self {
        Self { path: path.into(), _anchor: None }
    }
}

/// Whether it is just a use of one of the script's own streams, or of nothing.
pub(super) fn is_standard(kind: Kind, path: &Path, last: Link) -> bool {
    last == Link::Follow
        && matches!(
            (kind, path.as_os_str().as_bytes()),
            (Kind::Read, b"/dev/null" | b"/dev/stdin")
                | (Kind::Write, b"/dev/null" | b"/dev/stdout" | b"/dev/stderr")
        )
}

impl Guard {
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Grants a folder that was made for the script.
    pub fn adopt(&self, kind: Kind, folder: &Path) {
        self.0.as_ref().inspect(|it| it.adopt(kind, folder));
    }

    /// The file that `path` leads to, which must exist.
    pub fn file(&self, kind: Kind, path: &Path) -> io::Result<Pinned> {
        match &self.0 {
            Some(it) if !is_standard(kind, path, Link::Follow) => it.pin(kind, path, None),
            _ => Ok(Pinned::loose(path)),
        }
    }

    /// The name that `path` ends in, for an operation that does not follow a link there.
    pub fn entry(&self, kind: Kind, path: &Path) -> io::Result<Pinned> {
        let Some(permissions) = &self.0 else { return Ok(Pinned::loose(path)) };
        let text = path.as_os_str().as_bytes();
        let path = match text.ends_with(b"/") || text.ends_with(b"/.") || path.file_name().is_none()
        {
            // Resolving by hand would go through `missing/..`, where the kernel stops.
            true => Path::new(".")
                .join(path.parent().unwrap_or(path))
                .metadata()
                .and_then(|_| resolved(path, Link::Follow))?,
            false => std::path::absolute(path)?,
        };
        permissions.pin(kind, path.parent().unwrap_or(&path), path.file_name().map(Path::new))
    }

    /// The name that `path` ends in, for an operation that creates, removes or renames it. Such an
    /// operation follows no link there even if a slash comes after it, and takes `.` for no name.
    pub fn name(&self, kind: Kind, path: &Path) -> io::Result<Pinned> {
        if !self.is_on() {
            return Ok(Pinned::loose(path));
        }
        let text = path.as_os_str().as_bytes();
        let trimmed = text.trim_end_with(|character| character == '/');
        if matches!(trimmed.rsplit_str("/").next(), None | Some(b"" | b"." | b"..")) {
            return self.file(kind, path);
        }
        let mut pinned = self.entry(kind, os_path(trimmed))?;
        if trimmed.len() < text.len() {
            pinned.path.as_mut_os_string().push("/");
        }
        Ok(pinned)
    }

    /// As [`file`](Self::file), for an operation that writes it and makes it if it is missing.
    pub fn file_to_make(&self, path: &Path) -> io::Result<Pinned> {
        match self.file(Kind::Write, path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let place = self.entry(Kind::Write, &resolved(path, Link::Follow)?)?;
                match File::create_new(place) {
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
                    _ => self.file(Kind::Write, path),
                }
            }
            pinned => pinned,
        }
    }
}

impl Permissions {
    /// Pins `anchor`, or a name in it.
    fn pin(&self, kind: Kind, anchor: &Path, name: Option<&Path>) -> io::Result<Pinned> {
        let anchor = rustix::fs::open(anchor, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let mut path = PathBuf::from(format!("/proc/self/fd/{}", anchor.as_raw_fd()));
        let told = path.read_link().map_err(|_| io::Error::other("a restriction needs /proc"))?;
        // A pipe has no path, so it goes by the one that following `/dev/fd/N` by hand comes to.
        let mut real = Path::new(&format!("/proc/{}/fd", std::process::id())).join(told);
        match name {
            Some(name) => [&mut real, &mut path].into_iter().for_each(|it| it.push(name)),
            // Some operations would take the descriptor's own name for a link.
            None if path.is_dir() => path.push("."),
            None => {}
        }
        match Grant::of(kind, real) {
            wanted if self.holds(&wanted) => Ok(Pinned { path, _anchor: Some(anchor) }),
            wanted => Err(refusal("the script", &[wanted], "").into()),
        }
    }
}

#[test]
fn a_pinned_path_outlasts_a_swap_and_a_swapped_one_is_not_pinned() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    for name in ["open", "secret"] {
        std::fs::create_dir_all(at(name).join("sub")).unwrap();
        std::fs::write(at(name).join("sub/file"), name).unwrap();
    }
    let flag = format!("read={}", at("open").display());
    let permissions = Permissions::new(&[flag.into()], false, false).unwrap();
    permissions.begin(&at("open"));
    let guard = Guard(Some(permissions));
    let pin =
        || [Guard::file, Guard::entry].map(|pin| pin(&guard, Kind::Read, &at("open/sub/file")));

    let before = pin();
    std::fs::rename(at("open/sub"), at("open/old")).unwrap();
    std::os::unix::fs::symlink("../secret/sub", at("open/sub")).unwrap();
    assert_eq!(before.map(|it| std::fs::read_to_string(it.unwrap()).unwrap()), ["open"; 2]);
    assert!(pin().iter().all(Result::is_err));
}
