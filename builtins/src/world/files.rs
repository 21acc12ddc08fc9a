//! Files. The outer error of each answer is a refusal or a failure of the store, and the inner one
//! is the system's.

use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;

use nix_exec_evaluator::{Dialect, Error, Path, Program, Result, SyntaxError};
use nix_exec_store::nar::FileType;
use rustix::io::Errno;

use super::{Access, Kind, Link, Listing, SystemResult, World, is_absence, os_path, shipped};

impl World {
    /// Up to `limit` bytes of a file. If it is a link that is to be kept, the error is `ELOOP`.
    #[expect(
        clippy::disallowed_methods,
        reason = "only under a restriction, where nothing is remembered"
    )]
    pub fn read(&self, path: &[u8], last: Link, limit: u64) -> Result<io::Result<Vec<u8>>> {
        if let Some(text) = shipped::text(path) {
            return Ok(Ok(text.into()));
        }
        let it = self.admit(Access::Contents(path, last))?;
        it.access(path, last, |real| match it.guard.is_on() {
            false => it.machine.read(real, last, limit),
            true if last == Link::Keep && real.is_symlink() => Err(Errno::LOOP.into()),
            true if real.is_dir() => Err(Errno::ISDIR.into()),
            true => it.machine.read(&it.guard.file(Kind::Read, real)?, Link::Follow, limit),
        })
    }

    pub fn open(&self, path: &[u8]) -> Result<io::Result<Box<dyn Read>>> {
        let it = self.admit(Access::Contents(path, Link::Follow))?;
        it.access(path, Link::Follow, |real| it.machine.open(&it.guard.file(Kind::Read, real)?))
    }

    pub fn file_type(&self, path: &[u8], last: Link) -> Result<io::Result<FileType>> {
        if shipped::text(path).is_some() {
            return Ok(Ok(FileType::Regular));
        }
        let it = self.admit(Access::Type(path, last))?;
        it.access(path, last, |real| it.machine.file_type(real, last))
    }

    /// As [`file_type`](Self::file_type), for a caller who can do without the file.
    pub fn probe(&self, path: &[u8], last: Link) -> Result<io::Result<FileType>> {
        if shipped::text(path).is_none() && self.hides(Access::Type(path, last))? {
            return Ok(Err(io::ErrorKind::NotFound.into()));
        }
        self.file_type(path, last)
    }

    pub fn read_dir(&self, path: &[u8]) -> Result<io::Result<Listing>> {
        let it = self.admit(Access::Listing(path))?;
        let all = match it.access(path, Link::Follow, |real| {
            it.machine.read_dir(&it.guard.file(Kind::Read, real)?)
        })? {
            Ok(all) if self.hides(Access::Tree(path, Link::Follow))? => all,
            whole => return Ok(whole),
        };
        let mut shown = Listing::new();
        for (name, kind) in all {
            if !self.hides(Access::Type(&[path, b"/", &name].concat(), Link::Keep))? {
                shown.push((name, kind));
            }
        }
        Ok(Ok(shown))
    }

    pub fn read_link(&self, path: &[u8]) -> Result<io::Result<Vec<u8>>> {
        let it = self.admit(Access::Contents(path, Link::Keep))?;
        it.access(path, Link::Keep, |real| {
            Ok(it.machine.read_link(real)?.into_os_string().into_vec())
        })
    }

    /// `path` without its symbolic links.
    pub fn resolve(&self, path: &[u8], last: Link) -> Result<Vec<u8>> {
        self.admit(Access::Links(path, last))?.resolve(path, last)
    }

    /// The program for the `text` that was read from `path`.
    pub fn compile(
        &self,
        path: &[u8],
        text: &[u8],
        dialect: Dialect,
    ) -> Result<Program, SyntaxError> {
        self.begin_script(os_path(path).parent());
        self.compiler.compile(path, text, dialect)
    }
}

pub(crate) fn must_exist<T>(result: io::Result<T>, path: Path) -> Result<T> {
    match result {
        Err(error) if is_absence(&error) => {
            Err(Error::other(format!("path '{path}' does not exist")))
        }
        result => result.evaluating("opening", path.as_std()),
    }
}
