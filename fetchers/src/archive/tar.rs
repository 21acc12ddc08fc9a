//! Tar: V7, ustar, pax and GNU.

use std::io::{self, BufRead, Read};

use bstr::ByteSlice;
use nix_exec_base::Context;

use super::sparse::Sparse;
use super::{Exact, Members, unsupported_type, until_nul};
use crate::tree::{Folder, MAX_BYTES, Node};
use crate::{Error, Result};

pub(super) const BLOCK: usize = 512;
/// Long names and pax records are held in memory.
const MAX_EXTENSION_SIZE: u64 = 1 << 20;
const MAX_EXTENSIONS: usize = 32;

pub(super) fn is_header(block: &[u8]) -> bool {
    if block.len() != BLOCK {
        return false;
    }
    let summed = || block[..148].iter().chain(&[b' '; 8]).chain(&block[156..]);
    // Some old programs summed signed bytes.
    [summed().map(|&byte| i64::from(byte)).sum(), summed().map(|&byte| i64::from(byte as i8)).sum()]
        .contains(&number(&block[148..156]))
}

pub(super) fn read(members: &mut Members, mut input: impl BufRead) -> Result<()> {
    let mut in_pax = false;
    while let Some(mut member) = next_member(&mut input, &mut in_pax)? {
        let added = member.add_to(members, &mut input);
        added.context(|| format!("member '{}'", member.path.as_bstr()))?;
    }
    // The checksum of a compressed stream comes after the archive's last block.
    io::copy(&mut input.take(MAX_BYTES), &mut io::sink())?;
    Ok(())
}

struct Member {
    kind: u8,
    path: Vec<u8>,
    target: Vec<u8>,
    executable: bool,
    time: i64,
    /// How many bytes follow the header.
    size: u64,
    sparse: Sparse,
}

/// `in_pax` is whether the archive has shown itself to be pax, where a hard link can have contents.
fn next_member(input: &mut impl BufRead, in_pax: &mut bool) -> Result<Option<Member>> {
    let mut extensions = Vec::new();
    let header = loop {
        let header = match input.fill_buf()? {
            [] => Vec::new(),
            _ => Exact::new(&mut *input, BLOCK as u64).into_bytes()?,
        };
        if header.iter().all(|byte| *byte == 0) {
            return match extensions.iter().all(|(kind, _)| matches!(kind, b'g' | b'V')) {
                true => Ok(None),
                false => Err(Error::new("unexpected EOF after an extended tar header")),
            };
        } else if !is_header(&header) {
            return Err(Error::new("a tar header is damaged: its checksum is wrong"));
        }
        let kind = header[156];
        let size = match kind {
            b'V' => 0,
            b'A' | b'g' | b'x' | b'X' | b'K' | b'L' => size(&header[124..136])?,
            _ => break header,
        };
        if size > MAX_EXTENSION_SIZE || extensions.len() == MAX_EXTENSIONS {
            return Err(Error::new("a member's header is too large"));
        }
        *in_pax |= matches!(kind, b'A' | b'g' | b'x' | b'X');
        extensions.push((kind, Exact::new(&mut *input, size).into_bytes()?));
        skip_padding(input, size)?;
    };

    let is_gnu = &header[257..265] == b"ustar  \0";
    let is_ustar = !is_gnu && &header[257..262] == b"ustar";
    *in_pax &= is_ustar;
    let (kind, name) = (header[156], until_nul(&header[..100]));
    let mut member = Member {
        kind,
        path: match until_nul(&header[345..500]) {
            prefix if is_ustar && !prefix.is_empty() => [prefix, b"/", name].concat(),
            _ => name.into(),
        },
        target: until_nul(&header[157..257]).into(),
        executable: number(&header[100..108]) & 0o100 != 0,
        time: number(&header[136..148]),
        size: match kind {
            b'1' if !*in_pax => 0,
            b'2'..=b'6' => 0,
            _ => size(&header[124..136])?,
        },
        sparse: if is_gnu { Sparse::from_gnu_header(&header, input)? } else { Sparse::default() },
    };
    // Of two extensions that disagree, the first wins. Global pax records never apply.
    for (kind, body) in extensions.iter().rev() {
        match kind {
            b'L' => member.path = until_nul(body).into(),
            b'K' => member.target = until_nul(body).into(),
            b'x' | b'X' => {
                let applied = member.apply_pax(body);
                applied.context(|| format!("member '{}'", member.path.as_bstr()))?;
            }
            _ => {}
        }
    }
    if member.path.ends_with(b"/") && !matches!(kind, b'1'..=b'6' | b'D' | b'M') {
        (member.kind, member.size) = (b'5', 0);
    }
    Ok(Some(member))
}

impl Member {
    fn apply_pax(&mut self, mut records: &[u8]) -> Result<()> {
        let mut sparse_name = None;
        while !records.is_empty() {
            let record = take_pax_record(&mut records);
            match record.ok_or_else(|| Error::new("a pax record is malformed"))? {
                (b"path" | b"linkpath" | b"GNU.sparse.name", b"") => {}
                (b"path", path) => self.path = path.into(),
                (b"GNU.sparse.name", path) => sparse_name = Some(path),
                (b"linkpath", target) => self.target = target.into(),
                (b"size", size) => self.size = decimal(size)?,
                (b"mtime", time) => self.time = leading_digits(time, 10),
                (key, value) => self.sparse.apply_pax(key, value)?,
            }
        }
        if let Some(path) = sparse_name {
            self.path = path.into();
        }
        Ok(())
    }

    fn add_to(&mut self, members: &mut Members, input: &mut impl Read) -> Result<()> {
        let mut body = Exact::new(&mut *input, self.size);
        let node = match self.kind {
            b'1' => members.hard_link(&self.target)?,
            b'2' => Node::symlink(&self.target[..])?,
            b'3' | b'4' => return Err(unsupported_type("Device")),
            b'5' | b'D' => Node::Folder(Folder::new()),
            b'6' => return Err(unsupported_type("Fifo")),
            b'M' => return Err(Error::new("it continues a file from another volume")),
            // POSIX has a reader take any type that it does not know for a file.
            _ => {
                let contents = std::mem::take(&mut self.sparse).expand(&mut body)?;
                Node::File {
                    executable: self.executable,
                    contents: members.spool.append(contents)?,
                }
            }
        };
        body.skip()?;
        skip_padding(input, self.size)?;
        members.add(&self.path, node, self.time)
    }
}

/// A record is `LENGTH KEY=VALUE\n`. Only the length tells where it ends.
fn take_pax_record<'a>(records: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (length, _) = records.split_once_str(" ")?;
    let record = records.split_off(..usize::try_from(decimal(length).ok()?).ok()?)?;
    let (key, value) = record.get(length.len() + 1..)?.strip_suffix(b"\n")?.split_once_str("=")?;
    Some((key, until_nul(value)))
}

fn skip_padding(input: &mut impl Read, size: u64) -> io::Result<()> {
    Exact::new(input, size.wrapping_neg() % BLOCK as u64).skip()
}

/// A header's field: octal, or in base 256 if the first bit is set. It saturates.
fn number(field: &[u8]) -> i64 {
    match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let high = i64::from((first << 1) as i8 >> 1);
            rest.iter().fold(high, |sum, &byte| sum.saturating_mul(256).saturating_add(byte.into()))
        }
        _ => leading_digits(field, 8),
    }
}

fn leading_digits(text: &[u8], base: u32) -> i64 {
    let digits = text.trim_ascii_start().iter().map_while(|&byte| char::from(byte).to_digit(base));
    digits.fold(0, |sum: i64, digit| sum.saturating_mul(base.into()).saturating_add(digit.into()))
}

pub(super) fn size(field: &[u8]) -> Result<u64> {
    number(field).try_into().map_err(|_| Error::new("a tar header has a negative size"))
}

pub(super) fn decimal(text: &[u8]) -> Result<u64> {
    let parsed = text.to_str().ok().and_then(|text| text.trim().parse().ok());
    parsed.ok_or_else(|| Error::new(format!("{:?} is not a size", text.as_bstr())))
}
