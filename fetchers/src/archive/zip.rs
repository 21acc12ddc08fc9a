//! Zip. The central directory, at the end, gives each member's place, size and mode. The name and
//! the time are those in the member's own header.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use bstr::ByteSlice;
use flate2::{Crc, CrcReader};
use nix_exec_base::Context;
use nix_exec_transfer::compression::Format;

use super::{Exact, Members, unsupported_type, until_nul};
use crate::tree::{self, Folder, MAX_BYTES, Node};
use crate::{Error, Result};

const MEMBER: &[u8] = b"PK\x03\x04";
const ENTRY: &[u8] = b"PK\x01\x02";
const END: &[u8] = b"PK\x05\x06";
const END_SIZE: usize = 22;
/// Nix misses a central directory that ends further than this from the end of the file.
const NIX_SEARCH_SIZE: usize = 16 << 10;

const DOS: u8 = 0;
const UNIX: u8 = 3;
const TYPE_MASK: u64 = 0o170000;
const FOLDER: u64 = 0o040000;

pub(super) fn is_start(start: &[u8]) -> bool {
    [MEMBER, END, b"PK\x06\x06", b"PK\x07\x08", b"PK00"].iter().any(|mark| start.starts_with(mark))
}

pub(super) fn invalid(why: &str) -> Error {
    Error::new(format!("invalid Zip archive: {why}"))
}

/// `None` if there is no central directory. Unless the file is `named_zip`, Nix reads it as a
/// stream and never sees the modes there: nothing is executable, and a symlink becomes a file.
pub(super) fn read(members: &mut Members, input: impl Read, named_zip: bool) -> Result<Option<()>> {
    let mut file = tree::scratch_file()?;
    let size = io::copy(&mut input.take(MAX_BYTES), &mut file)?;
    let mut zip = Zip(BufReader::new(file));
    let Some(directory) = zip.find_directory(size)? else { return Ok(None) };
    let streamed = !(named_zip && directory.near_end);
    let mut entries = zip.entries(&directory)?;
    entries.sort_by_key(|entry| entry.offset);
    entries.dedup_by_key(|entry| entry.offset);
    let mut end = 0;
    for mut entry in entries {
        if entry.offset < end {
            return Err(invalid("its members overlap"));
        } else if streamed {
            zip.refuse_unlisted(end, entry.offset)?;
            entry.mode = 0;
        }
        end = zip.add(members, entry)?;
    }
    if streamed {
        zip.refuse_unlisted(end, directory.start)?;
    }
    Ok(Some(()))
}

struct Zip(BufReader<File>);

struct Directory {
    start: u64,
    /// What to add to an offset, for the data that was put before the archive.
    shift: u64,
    near_end: bool,
}

/// What the central directory says of a member.
struct Entry {
    offset: u64,
    packed_size: u64,
    size: u64,
    crc: u64,
    mode: u64,
}

impl Zip {
    fn seek(&mut self, offset: u64) -> io::Result<()> {
        self.0.seek(SeekFrom::Start(offset)).map(drop)
    }

    fn take(&mut self, size: u64) -> io::Result<Vec<u8>> {
        Exact::new(&mut self.0, size).into_bytes()
    }

    fn find_directory(&mut self, file_size: u64) -> Result<Option<Directory>> {
        // A comment of up to 64 KiB follows the end record, and zip64's records precede it.
        let tail_start = file_size.saturating_sub(81 << 10);
        self.seek(tail_start)?;
        let tail = self.take(file_size - tail_start)?;
        let found = tail.rfind_iter(END).find(|at| at + END_SIZE <= tail.len());
        let Some(mut at) = found else { return Ok(None) };
        let (end, near_end) = (&tail[at..], tail.len() - at < NIX_SEARCH_SIZE);
        let (mut disk, mut size, mut offset) = (le(&end[4..8]), le(&end[12..16]), le(&end[16..20]));
        if at >= 76 && tail[at - 20..].starts_with(b"PK\x06\x07") {
            let found = tail[..at - 72].rfind(b"PK\x06\x06");
            at = found.ok_or_else(|| invalid("its zip64 end record is missing"))?;
            let end = &tail[at..];
            (disk, size, offset) = (le(&end[16..24]), le(&end[40..48]), le(&end[48..56]));
        }
        if disk != 0 {
            return Err(Error::new("it is one part of a split zip archive"));
        }
        let start = (tail_start + at as u64).checked_sub(size);
        let shift = start.and_then(|start| start.checked_sub(offset));
        let (start, shift) =
            start.zip(shift).ok_or_else(|| invalid("its end record is damaged"))?;
        Ok(Some(Directory { start, shift, near_end }))
    }

    fn entries(&mut self, directory: &Directory) -> Result<Vec<Entry>> {
        self.seek(directory.start)?;
        let mut entries = Vec::new();
        loop {
            let mut header = self.take(4)?;
            match &header[..] {
                ENTRY if (entries.len() as u64) < tree::MAX_ENTRIES => {
                    header.extend(self.take(42)?)
                }
                ENTRY => return Err(tree::too_many_files()),
                END | b"PK\x06\x06" => return Ok(entries),
                _ => return Err(invalid("its central directory is damaged or encrypted")),
            }
            self.take(le(&header[28..30]))?;
            let extra = self.take(le(&header[30..32]))?;
            self.take(le(&header[32..34]))?;
            let zip64 = extra_fields(&extra).find(|(id, _)| *id == 1);
            let mut wide = zip64.unwrap_or_default().1.chunks_exact(8).map(le);
            let [size, packed_size, offset] =
                [24, 20, 42].map(|at| match le(&header[at..at + 4]) {
                    full @ 0xffff_ffff => wide.next().unwrap_or(full),
                    narrow => narrow,
                });
            entries.push(Entry {
                offset: offset.saturating_add(directory.shift),
                packed_size,
                size,
                crc: le(&header[16..20]),
                mode: mode(header[5], le(&header[38..42])),
            });
        }
    }

    /// Read as a stream, an archive would show a member that was deleted from its directory.
    fn refuse_unlisted(&mut self, start: u64, end: u64) -> Result<()> {
        self.seek(start)?;
        match self.take(end.saturating_sub(start).min(1 << 20))?.contains_str(MEMBER) {
            true => Err(invalid("it holds a member that its central directory does not list")),
            false => Ok(()),
        }
    }

    /// Yields where the member ends.
    fn add(&mut self, members: &mut Members, mut entry: Entry) -> Result<u64> {
        self.seek(entry.offset)?;
        let header = self.take(30)?;
        if !header.starts_with(MEMBER) {
            return Err(invalid("a member's header is damaged"));
        }
        let (name, extra) = (self.take(le(&header[26..28]))?, self.take(le(&header[28..30]))?);
        let end = (entry.offset + (30 + name.len() + extra.len()) as u64)
            .saturating_add(entry.packed_size);
        let (mut path, mut system) = (until_nul(&name).to_vec(), header[5]);
        let mut time = dos_time(le(&header[12..14]), le(&header[10..12]));
        let mut is_utf8 = header[7] & 8 != 0;
        for field in extra_fields(&extra) {
            match field {
                (0x5455, data @ [flags, _, _, _, _, ..]) if flags & 1 != 0 => {
                    time = le(&data[1..5]) as i64;
                }
                (0x5855, data) if data.len() >= 8 => time = le(&data[4..8]) as i64,
                (0x7075, data) if data.len() >= 5 && le(&data[1..5]) == crc(&path) => {
                    (path, is_utf8) = (until_nul(&data[5..]).into(), true);
                }
                // libarchive's own copy of the mode, with or without the internal attributes.
                (
                    0x6c78,
                    &([5, _, made_on, a, b, c, d, ..] | [7, _, made_on, _, _, a, b, c, d, ..]),
                ) => {
                    (system, entry.mode) = (made_on, mode(made_on, le(&[a, b, c, d])));
                }
                _ => {}
            }
        }
        // In an unknown encoding, the byte of a backslash may be half of a character.
        if system == DOS && !path.contains(&b'/') && (is_utf8 || path.is_ascii()) {
            path = path.replace("\\", "/");
        }
        let added = match entry.mode & TYPE_MASK {
            kind if kind == FOLDER || path.ends_with(b"/") => Ok(Node::Folder(Folder::new())),
            _ => self.file(members, &header, &entry),
        }
        .and_then(|node| members.add(&path, node, time));
        added.context(|| format!("member '{}'", path.as_bstr())).map(|()| end)
    }

    fn file(&mut self, members: &mut Members, header: &[u8], entry: &Entry) -> Result<Node> {
        if header[6] & 0x41 != 0 {
            return Err(Error::new("it is encrypted"));
        }
        let packed = Exact::new(&mut self.0, entry.packed_size);
        let method = if entry.packed_size == 0 { 0 } else { le(&header[8..10]) };
        let mut contents = CrcReader::new(decoder(method, packed, entry.size)?);
        let node = match entry.mode & TYPE_MASK {
            0o120000 => Node::symlink(&mut contents)?,
            // Info-ZIP marks what it read from a pipe as one.
            0 | 0o100000 | 0o010000 => Node::File {
                executable: entry.mode & 0o100 != 0,
                contents: members.spool.append(&mut contents)?,
            },
            _ => return Err(unsupported_type("Device or Socket")),
        };
        match u64::from(contents.crc().sum()) == entry.crc {
            true => Ok(node),
            false => Err(Error::new("it is damaged: its checksum is wrong")),
        }
    }
}

fn decoder<'a>(method: u64, mut packed: impl Read + 'a, size: u64) -> Result<Box<dyn Read + 'a>> {
    let name = match method {
        0 => return Ok(Box::new(packed)),
        8 => return Ok(Box::new(flate2::read::DeflateDecoder::new(packed))),
        12 => return Ok(Box::new(Format::Bzip2.decoder(packed))),
        14 => {
            // After a version and a length come the properties with which a `.lzma` file begins.
            let start = Exact::new(&mut packed, 9).into_bytes()?;
            let header = io::Cursor::new([&start[4..], &size.to_le_bytes()].concat());
            return Ok(Box::new(Format::Lzma.decoder(header.chain(packed))));
        }
        93 => return Ok(Box::new(Format::Zstd.decoder(packed))),
        95 => return Ok(Box::new(Format::Xz.decoder(packed))),
        9 => "Deflate64".to_owned(),
        98 => "PPMd".to_owned(),
        other => format!("number {other}"),
    };
    Err(Error::new(format!("its compression method ({name}) is not supported")))
}

/// The Unix mode for a member's external attributes. 0 is a plain file.
fn mode(system: u8, attributes: u64) -> u64 {
    match system {
        UNIX => attributes >> 16,
        // libarchive takes a read-only folder for an executable file, unless its name ends in `/`.
        DOS if attributes & 0x11 == 0x11 => 0o555,
        DOS if attributes & 0x10 != 0 => FOLDER,
        _ => 0,
    }
}

/// The ID and the data of each field.
fn extra_fields(mut extra: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let header = extra.split_off(..4)?;
        Some((le(&header[..2]), extra.split_off(..le(&header[2..]) as usize)?))
    })
}

/// It is taken as UTC. A field that is out of range carries over, as in `mktime`.
fn dos_time(date: u64, time: u64) -> i64 {
    let (date, time) = (date as i64, time as i64);
    let months = (1980 + (date >> 9)) * 12 + (date >> 5 & 15) - 1;
    let first = jiff::civil::date((months / 12) as i16, (months % 12 + 1) as i8, 1);
    let days = (date & 31) - 1;
    first.duration_since(jiff::civil::date(1970, 1, 1)).as_secs()
        + ((days * 24 + (time >> 11)) * 60 + (time >> 5 & 63)) * 60
        + (time & 31) * 2
}

fn crc(bytes: &[u8]) -> u64 {
    let mut crc = Crc::new();
    crc.update(bytes);
    crc.sum().into()
}

/// A little-endian number.
fn le(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}
