//! From a NAR to files. Each function reads exactly one archive and not a byte more.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::{CHUNK, MAGIC, MAX_DEPTH};
use crate::error::bail;
use crate::fs::remove_tree;
use crate::stream::TeeReader;
use crate::wire::{MAX_PATH, WireRead, cut_off};
use crate::{Context, Result};

const MAX_NAME: usize = 255;
const MAX_WORD: usize = 16;

/// Unpacks a NAR to `path`, which must not exist. A failure leaves nothing behind.
pub fn restore(nar: &mut dyn Read, path: &Path) -> Result<()> {
    let mut files = Files { started: false };
    parse(nar, &mut files, path).inspect_err(|_| {
        if files.started {
            // The reason for failing matters more than a failure to tidy up.
            let _ = remove_tree(path);
        }
    })
}

/// Checks one NAR and passes its bytes on. This finds the end of a NAR in a longer stream.
pub fn copy(nar: &mut dyn Read, out: &mut dyn Write) -> Result<()> {
    parse(&mut TeeReader(nar, out), &mut Discard, Path::new(""))
}

/// The contents of a NAR that holds one plain file of at most `limit` bytes.
pub fn read_file(nar: &mut dyn Read, limit: usize) -> Result<Vec<u8>> {
    expect(nar, &[MAGIC, "(", "type", "regular"])?;
    read_executable_mark(nar)?;
    let contents = nar.read_bytes(limit)?;
    expect(nar, &[")"])?;
    Ok(contents)
}

/// Writes the contents of a NAR that holds one plain file, which must not be executable.
pub fn copy_file(nar: &mut dyn Read, out: &mut dyn Write) -> Result<()> {
    expect(nar, &[MAGIC, "(", "type", "regular", "contents"])
        .context(|| "expected one non-executable file")?;
    let size = nar.read_u64()?;
    if io::copy(&mut nar.take(size), out)? != size {
        return Err(cut_off());
    }
    nar.read_padding(size)?;
    expect(nar, &[")"])
}

/// Where the parser puts what it finds.
trait Sink {
    type File: Write;
    fn file(&mut self, path: &Path, executable: bool) -> io::Result<Self::File>;
    fn folder(&mut self, path: &Path) -> io::Result<()>;
    fn symlink(&mut self, path: &Path, target: &OsStr) -> io::Result<()>;
}

struct Discard;

impl Sink for Discard {
    type File = io::Sink;

    fn file(&mut self, _: &Path, _: bool) -> io::Result<io::Sink> {
        Ok(io::sink())
    }

    fn folder(&mut self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn symlink(&mut self, _: &Path, _: &OsStr) -> io::Result<()> {
        Ok(())
    }
}

/// Every step creates something new or fails, so no link in the archive is ever followed.
struct Files {
    started: bool,
}

impl Sink for Files {
    type File = File;

    fn file(&mut self, path: &Path, executable: bool) -> io::Result<File> {
        let mode = if executable { 0o777 } else { 0o666 };
        let file = File::options().write(true).create_new(true).mode(mode).open(path);
        file.inspect(|_| self.started = true)
    }

    fn folder(&mut self, path: &Path) -> io::Result<()> {
        fs::create_dir(path).inspect(|()| self.started = true)
    }

    fn symlink(&mut self, path: &Path, target: &OsStr) -> io::Result<()> {
        symlink(target, path).inspect(|()| self.started = true)
    }
}

fn parse(nar: &mut dyn Read, sink: &mut impl Sink, path: &Path) -> Result<()> {
    expect(nar, &[MAGIC]).context(|| "input doesn't look like a Nix archive")?;
    Parser { nar, sink, buffer: Vec::new() }.node(&mut path.to_owned(), 0)
}

fn expect(nar: &mut dyn Read, words: &[&str]) -> Result<()> {
    for expected in words {
        let found = nar.read_bytes(MAX_WORD)?;
        if found != expected.as_bytes() {
            bail!("bad archive: expected '{expected}', found {:?}", found.as_bstr());
        }
    }
    Ok(())
}

/// Reads up to and including the word `contents`.
fn read_executable_mark(nar: &mut dyn Read) -> Result<bool> {
    match nar.read_bytes(MAX_WORD)?.as_slice() {
        b"executable" => expect(nar, &["", "contents"]).map(|()| true),
        b"contents" => Ok(false),
        other => bail!("bad archive: expected 'contents', found {:?}", other.as_bstr()),
    }
}

struct Parser<'a, S> {
    nar: &'a mut dyn Read,
    sink: &'a mut S,
    buffer: Vec<u8>,
}

impl<S: Sink> Parser<'_, S> {
    fn node(&mut self, path: &mut PathBuf, depth: usize) -> Result<()> {
        expect(self.nar, &["(", "type"])?;
        match self.nar.read_bytes(MAX_WORD)?.as_slice() {
            b"directory" => return self.folder(path, depth),
            b"regular" => self.regular(path)?,
            b"symlink" => {
                expect(self.nar, &["target"])?;
                let target = self.nar.read_bytes(MAX_PATH - 1)?;
                if target.is_empty() || target.contains(&0) {
                    bail!("bad archive: invalid link target {:?}", target.as_bstr());
                }
                self.sink.symlink(path, OsStr::from_bytes(&target)).at("creating", path)?;
            }
            other => bail!("bad archive: unknown file type {:?}", other.as_bstr()),
        }
        expect(self.nar, &[")"])
    }

    fn regular(&mut self, path: &Path) -> Result<()> {
        let executable = read_executable_mark(self.nar)?;
        let size = self.nar.read_u64()?;
        let mut file = self.sink.file(path, executable).at("creating", path)?;
        let mut left = size;
        while left > 0 {
            let len = left.min(CHUNK as u64) as usize;
            self.buffer.resize(len.max(self.buffer.len()), 0);
            let len = match self.nar.read(&mut self.buffer[..len]) {
                Ok(0) => return Err(cut_off()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            file.write_all(&self.buffer[..len]).at("writing", path)?;
            left -= len as u64;
        }
        self.nar.read_padding(size)
    }

    fn folder(&mut self, path: &mut PathBuf, depth: usize) -> Result<()> {
        if depth >= MAX_DEPTH {
            bail!("bad archive: it is more than {MAX_DEPTH} folders deep");
        }
        self.sink.folder(path).at("creating", path)?;
        let mut previous = Vec::new();
        loop {
            match self.nar.read_bytes(MAX_WORD)?.as_slice() {
                b")" => return Ok(()),
                b"entry" => expect(self.nar, &["(", "name"])?,
                other => bail!("bad archive: expected 'entry' or ')', found {:?}", other.as_bstr()),
            }
            let name = self.nar.read_bytes(MAX_NAME)?;
            if matches!(&name[..], b"" | b"." | b"..") || name.find_byteset(b"/\0").is_some() {
                bail!("bad archive: invalid file name {:?}", name.as_bstr());
            }
            if name <= previous {
                bail!("bad archive: the name {:?} is repeated or out of order", name.as_bstr());
            }
            expect(self.nar, &["node"])?;
            path.push(OsStr::from_bytes(&name));
            self.node(path, depth + 1)?;
            path.pop();
            expect(self.nar, &[")"])?;
            previous = name;
        }
    }
}
