//! From a NAR to files. Each function reads exactly one archive and not a byte more.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use bstr::ByteSlice;
use rustix::fs::{Mode, OFlags};

use super::{CHUNK, MAGIC, MAX_DEPTH};
use crate::format::stream::TeeReader;
use crate::format::wire::{MAX_PATH, WireRead, cut_off};
use crate::fs::remove_tree;
use crate::fs::walk::Cursor;
use nix_exec_base::bail;
use nix_exec_base::{Context, Error, Result};

const MAX_NAME: usize = 255;
const MAX_WORD: usize = 16;

/// Unpacks a NAR to `path`, which must not exist. A failure leaves nothing behind.
pub fn restore(nar: &mut dyn Read, path: &Path) -> Result<()> {
    let mut files = Files { at: Cursor::new(path).at("creating", path)?, started: false };
    let outcome = parse(nar, &mut files);
    let Files { at, started } = files;
    drop(at);
    if outcome.is_err() && started {
        // The reason for failing matters more than a failure to tidy up.
        let _ = remove_tree(path);
    }
    outcome
}

/// Checks one NAR and passes its bytes on. This finds the end of a NAR in a longer stream.
pub fn copy(nar: &mut dyn Read, out: &mut dyn Write) -> Result<()> {
    parse(&mut TeeReader(nar, out), &mut Discard)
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

/// Where the parser puts what it finds. By default that is nowhere.
trait Sink {
    /// Names the next node.
    fn entry(&mut self, _name: &[u8]) {}

    fn file(&mut self, _executable: bool) -> Result<Option<(File, &Path)>> {
        Ok(None)
    }

    fn symlink(&mut self, _target: &[u8]) -> Result<()> {
        Ok(())
    }

    fn start_folder(&mut self) -> Result<()> {
        Ok(())
    }

    fn end_folder(&mut self) -> Result<()> {
        Ok(())
    }
}

struct Discard;

impl Sink for Discard {}

/// Every step creates something new or fails, so no link in the archive is ever followed.
struct Files {
    at: Cursor,
    started: bool,
}

impl Files {
    fn created<T>(&mut self, outcome: rustix::io::Result<T>) -> Result<T> {
        self.started |= outcome.is_ok();
        outcome.at("creating", self.at.path())
    }
}

impl Sink for Files {
    fn entry(&mut self, name: &[u8]) {
        self.at.select(name);
    }

    fn file(&mut self, executable: bool) -> Result<Option<(File, &Path)>> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(if executable { 0o777 } else { 0o666 });
        let file =
            self.created(rustix::fs::openat(self.at.folder(), self.at.name(), flags, mode))?;
        Ok(Some((file.into(), self.at.path())))
    }

    fn symlink(&mut self, target: &[u8]) -> Result<()> {
        self.created(rustix::fs::symlinkat(target, self.at.folder(), self.at.name()))
    }

    fn start_folder(&mut self) -> Result<()> {
        let mode = Mode::from_raw_mode(0o777);
        let made = rustix::fs::mkdirat(self.at.folder(), self.at.name(), mode);
        if made == Err(rustix::io::Errno::EXIST) {
            bail!("path '{}' already exists", self.at.path().display());
        }
        self.created(made)?;
        self.at.enter().at("opening", self.at.path())
    }

    fn end_folder(&mut self) -> Result<()> {
        self.at.leave().at("going up from", self.at.path())
    }
}

fn parse(nar: &mut dyn Read, sink: &mut impl Sink) -> Result<()> {
    expect(nar, &[MAGIC]).context(|| "input doesn't look like a Nix archive")?;
    let mut parser = Parser { nar, sink, buffer: Vec::new(), folders: Vec::new() };
    parser.node()?;
    while let Some(previous) = parser.folders.pop() {
        parser.go_on_in_folder(&previous)?;
    }
    Ok(())
}

fn expect(nar: &mut dyn Read, words: &[&str]) -> Result<()> {
    for expected in words {
        let found = nar.read_bytes(MAX_WORD)?;
        if found != expected.as_bytes() {
            return Err(unexpected(expected, &found));
        }
    }
    Ok(())
}

fn unexpected(tag: &str, found: &[u8]) -> Error {
    Error::new(format!("bad archive: expected tag '{tag}', got '{}'", found.escape_ascii()))
}

/// Reads up to and including the word `contents`.
fn read_executable_mark(nar: &mut dyn Read) -> Result<bool> {
    match nar.read_bytes(MAX_WORD)?.as_slice() {
        b"executable" => expect(nar, &["", "contents"]).map(|()| true),
        b"contents" => Ok(false),
        other => Err(unexpected("contents", other)),
    }
}

struct Parser<'a, S> {
    nar: &'a mut dyn Read,
    sink: &'a mut S,
    buffer: Vec<u8>,
    /// The latest name in each folder that has not ended.
    folders: Vec<Vec<u8>>,
}

impl<S: Sink> Parser<'_, S> {
    /// Reads a file, a link, or the start of a folder.
    fn node(&mut self) -> Result<()> {
        expect(self.nar, &["(", "type"])?;
        match self.nar.read_bytes(MAX_WORD)?.as_slice() {
            b"directory" if self.folders.len() >= MAX_DEPTH => {
                bail!("bad archive: it is more than {MAX_DEPTH} folders deep")
            }
            b"directory" => {
                self.folders.push(Vec::new());
                return self.sink.start_folder();
            }
            b"regular" => self.regular()?,
            b"symlink" => {
                expect(self.nar, &["target"])?;
                let target = self.nar.read_bytes(MAX_PATH - 1)?;
                if target.is_empty() || target.contains(&0) {
                    bail!("bad archive: invalid link target {:?}", target.as_bstr());
                }
                self.sink.symlink(&target)?;
            }
            other => bail!("bad archive: unknown file type {:?}", other.as_bstr()),
        }
        expect(self.nar, &[")"])
    }

    fn regular(&mut self) -> Result<()> {
        let executable = read_executable_mark(self.nar)?;
        let size = self.nar.read_u64()?;
        let mut file = self.sink.file(executable)?;
        let mut left = size;
        while left > 0 {
            let len = left.min(CHUNK as u64) as usize;
            self.buffer.resize(len.max(self.buffer.len()), 0);
            let len = match self.nar.read(&mut self.buffer[..len]) {
                Ok(0) => return Err(cut_off()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            if let Some((file, path)) = &mut file {
                file.write_all(&self.buffer[..len]).at("writing", path)?;
            }
            left -= len as u64;
        }
        self.nar.read_padding(size)
    }

    /// Reads what follows the node named `previous`: the next one, or the end of the folder.
    fn go_on_in_folder(&mut self, previous: &[u8]) -> Result<()> {
        if !previous.is_empty() {
            expect(self.nar, &[")"])?;
        }
        match self.nar.read_bytes(MAX_WORD)?.as_slice() {
            b")" => return self.sink.end_folder(),
            b"entry" => expect(self.nar, &["(", "name"])?,
            other => return Err(unexpected("entry", other)),
        }
        let name = self.nar.read_bytes(MAX_NAME)?;
        if matches!(&name[..], b"" | b"." | b"..") || name.find_byteset(b"/\0").is_some() {
            bail!("bad archive: NAR contains invalid file name '{}'", name.escape_ascii());
        }
        if name.as_slice() <= previous {
            bail!(
                "bad archive: NAR directory is not sorted: the name '{}' is repeated or out of order",
                name.escape_ascii()
            );
        }
        expect(self.nar, &["node"])?;
        self.sink.entry(&name);
        self.folders.push(name);
        self.node()
    }
}
