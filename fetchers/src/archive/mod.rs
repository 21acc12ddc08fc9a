//! Source archives: tar with any compression, and zip. The content tells which, not the name.

use std::cell::Cell;
use std::io::{self, BufReader, Read, Seek};

use bstr::ByteSlice;
use nix_exec_store::Context;
use nix_exec_store::compression::Compression;
use tar::EntryType;

use crate::tree::{self, Folder, MAX_BYTES, Node, Spool, Tree};
use crate::{Error, Result};

/// The `tar` crate holds long names and extended headers in memory, so their size is bounded.
const MAX_TAR_HEADERS: u64 = 1 << 20;

pub(crate) struct Unpacked {
    pub tree: Tree,
    /// The time of the newest member.
    pub last_modified: u64,
}

/// Reads an archive. If it holds one folder and nothing else, that folder is the tree.
pub(crate) fn unpack(mut input: impl Read) -> Result<Unpacked> {
    let mut start = Vec::new();
    input.by_ref().take(10).read_to_end(&mut start)?;
    let input = start.chain(input);
    let mut members = Members { root: Folder::new(), spool: Spool::new()?, last_modified: 0 };
    match start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06") {
        true => members.read_zip(input)?,
        false => members.read_tar(Compression::detect(&start).decoder(input)?)?,
    }
    let Members { mut root, spool, last_modified } = members;
    if root.len() == 1
        && let Some(Node::Folder(only)) = root.values_mut().next()
    {
        root = std::mem::take(only);
    }
    Ok(Unpacked { tree: spool.finish(Node::Folder(root))?, last_modified })
}

struct Members {
    root: Folder,
    spool: Spool,
    last_modified: u64,
}

impl Members {
    fn read_tar(&mut self, input: impl Read) -> Result<()> {
        let allowance = Cell::new(MAX_TAR_HEADERS);
        let input = BufReader::with_capacity(64 << 10, input);
        let mut archive = tar::Archive::new(Rationed { input, allowance: &allowance });
        for (index, entry) in archive.entries()?.enumerate() {
            let mut entry = entry.map_err(|error| match error.kind() {
                // The crate's own complaints quote the bytes that it took for a header.
                io::ErrorKind::Other if index == 0 && !is_ours(&error) => {
                    Error::new("it is neither a tar nor a zip archive")
                }
                _ => error.into(),
            })?;
            let path = entry.path_bytes().into_owned();
            if entry.header().entry_type() != EntryType::XGlobalHeader {
                allowance.set(MAX_BYTES);
                let member = self.read_tar_member(&path, &mut entry);
                member.context(|| format!("member '{}'", path.as_bstr()))?;
                allowance.set(MAX_TAR_HEADERS);
            }
        }
        // The checksum of a compressed stream comes after the archive's last block.
        allowance.set(MAX_BYTES);
        io::copy(&mut archive.into_inner(), &mut io::sink())?;
        Ok(())
    }

    fn read_tar_member(&mut self, path: &[u8], entry: &mut tar::Entry<impl Read>) -> Result<()> {
        let mut time = entry.header().mtime().unwrap_or(0);
        for field in entry.pax_extensions()?.into_iter().flatten().flatten() {
            if field.key_bytes() == b"mtime" {
                let seconds = field.value().ok().and_then(|text| text.split('.').next());
                time = seconds.and_then(|text| text.parse().ok()).unwrap_or(0);
            } else if field.key_bytes().starts_with(b"GNU.sparse.") {
                return Err(Error::new("sparse files in pax form are not supported"));
            }
        }
        let target = entry.link_name_bytes().unwrap_or_default().into_owned();
        let node = match entry.header().entry_type() {
            EntryType::Directory => Node::Folder(Folder::new()),
            EntryType::Regular if path.ends_with(b"/") => Node::Folder(Folder::new()),
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => Node::File {
                executable: entry.header().mode()? & 0o100 != 0,
                contents: self.spool.append(entry)?,
            },
            EntryType::Symlink => Node::symlink(&target[..])?,
            EntryType::Link => self.hard_link(&target)?,
            other => return Err(Error::new(format!("its file type ({other:?}) is not supported"))),
        };
        self.add(path, node, time)
    }

    fn hard_link(&mut self, target: &[u8]) -> Result<Node> {
        match tree::lookup(&self.root, target) {
            Some(node @ Node::File { contents, .. }) => {
                self.spool.charge(*contents).map(|()| node.clone())
            }
            Some(node @ Node::Symlink(_)) => Ok(node.clone()),
            _ => Err(Error::new(format!("cannot find hard link target '{}'", target.as_bstr()))),
        }
    }

    /// A zip's table of contents, which alone has the modes, is at its end; so it is saved first.
    fn read_zip(&mut self, input: impl Read) -> Result<()> {
        let mut file = tree::scratch_file()?;
        io::copy(&mut input.take(MAX_BYTES), &mut file)?;
        file.rewind()?;
        let mut archive = zip::ZipArchive::new(BufReader::new(file)).map_err(zip_error)?;
        for index in 0..archive.len() {
            let member = archive.by_index(index).map_err(zip_error)?;
            let (path, time) = (member.name_raw().to_owned(), zip_time(&member));
            let node = if member.is_dir() {
                Ok(Node::Folder(Folder::new()))
            } else if member.is_symlink() {
                Node::symlink(member)
            } else {
                let executable = member.unix_mode().is_some_and(|mode| mode & 0o100 != 0);
                self.spool.append(member).map(|contents| Node::File { executable, contents })
            };
            let added = node.and_then(|node| self.add(&path, node, time));
            added.context(|| format!("member '{}'", path.as_bstr()))?;
        }
        Ok(())
    }

    fn add(&mut self, path: &[u8], node: Node, time: u64) -> Result<()> {
        // A time before 1970 arrives as a huge number.
        if i64::try_from(time).is_ok() {
            self.last_modified = self.last_modified.max(time);
        }
        tree::insert(&mut self.root, &mut self.spool, path, node)
    }
}

/// Whether the error comes from the download and not from the `tar` crate.
fn is_ours(error: &io::Error) -> bool {
    error
        .get_ref()
        .is_some_and(|inner| inner.is::<Error>() || inner.is::<nix_exec_store::http::Error>())
}

fn zip_error(error: zip::result::ZipError) -> Error {
    Error::new(error.to_string())
}

/// The Unix time if the member has one, or else its DOS time taken as UTC.
fn zip_time(member: &zip::read::ZipFile<impl Read>) -> u64 {
    let unix = member.extra_data_fields().find_map(|field| match field {
        zip::ExtraField::ExtendedTimestamp(times) => times.mod_time().map(u64::from),
        _ => None,
    });
    let dos = || {
        let time = member.last_modified()?;
        let [month, day, hour, minute, second] =
            [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(|n| n as i8);
        let time =
            jiff::civil::DateTime::new(time.year() as i16, month, day, hour, minute, second, 0);
        jiff::tz::Offset::UTC.to_timestamp(time.ok()?).ok()?.as_second().try_into().ok()
    };
    unix.or_else(dos).unwrap_or(0)
}

/// A reader that fails once its allowance is spent.
struct Rationed<'a, R> {
    input: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance.set(left.ok_or_else(|| Error::new("a member or its header is too large"))?);
        Ok(count)
    }
}
