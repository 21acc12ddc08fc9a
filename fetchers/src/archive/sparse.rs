//! Tar members with holes: GNU's old form, and its pax forms 0.0, 0.1 and 1.0.

use std::io::{self, Read};

use bstr::ByteSlice;

use super::Exact;
use super::tar::{BLOCK, decimal, size};
use crate::{Error, Result};

const MAX_MAP_SIZE: usize = 8 << 20;
/// Nix reads a member in pieces of this size, and takes an empty one for the end. So it loses the
/// hole at the end of a file if the data before it ends with a piece.
const NIX_READ_SIZE: u64 = 128 << 10;

/// What the headers say of a member's holes. By default it has none.
#[derive(Default)]
pub(super) struct Sparse {
    /// The offset and the length of each run of data, in turn.
    map: Vec<u64>,
    /// The size with the holes.
    real_size: u64,
    /// In form 1.0 the map begins the member's body.
    map_in_body: bool,
}

impl Sparse {
    /// The map begins in the header, and may go on in further blocks.
    pub fn from_gnu_header(header: &[u8], input: &mut impl Read) -> Result<Self> {
        let mut sparse = Self { real_size: size(&header[483..495])?, ..Self::default() };
        let mut part = header[386..483].to_vec();
        while let Some((&continues, runs)) = part.split_last() {
            for run in runs.chunks(24).take_while(|run| run[0] != 0) {
                run.chunks(12).try_for_each(|field| sparse.push(size(field)?))?;
            }
            if continues == 0 || sparse.map.is_empty() {
                break;
            }
            part = Exact::new(&mut *input, BLOCK as u64).into_bytes()?;
            part.truncate(21 * 24 + 1);
        }
        Ok(sparse)
    }

    pub fn apply_pax(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match (key, value) {
            (b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map", _) => {
                value.split_str(",").try_for_each(|number| self.push(decimal(number)?))?;
            }
            (b"GNU.sparse.size" | b"GNU.sparse.realsize" | b"SCHILY.realsize", _) => {
                self.real_size = decimal(value)?;
            }
            (b"GNU.sparse.major", b"1") => self.map_in_body = true,
            (b"GNU.sparse.major" | b"GNU.sparse.minor", [b'1'..=b'9', ..]) => {
                return Err(Error::new("it is a sparse file in an unknown form"));
            }
            _ => {}
        }
        Ok(())
    }

    fn push(&mut self, number: u64) -> Result<()> {
        self.map.push(number);
        if self.map.len() > MAX_MAP_SIZE { Err(bad_map()) } else { Ok(()) }
    }

    /// Lines of numbers, the first a count of the runs, padded to a whole block.
    fn read_map(&mut self, body: &mut impl Read) -> Result<()> {
        let (mut text, mut runs) = (Vec::new(), None);
        loop {
            text.extend(Exact::new(&mut *body, BLOCK as u64).into_bytes()?);
            let whole = text.rfind_byte(b'\n').ok_or_else(bad_map)? + 1;
            for line in text[..whole].lines().filter(|line| !line.starts_with(b"#")) {
                match runs {
                    None => runs = Some(decimal(line)?),
                    Some(_) => self.push(decimal(line)?)?,
                }
                if runs == Some(self.map.len() as u64 / 2) {
                    return Ok(());
                }
            }
            text.drain(..whole);
        }
    }

    /// The file's contents, given the member's body.
    pub fn expand<R: Read>(mut self, body: &mut Exact<R>) -> Result<impl Read> {
        if self.map_in_body {
            self.read_map(body)?;
        }
        let stored = body.0.limit();
        if self.map.is_empty() {
            self.map = vec![0, stored];
        }
        let (mut runs, mut end, mut total) = (Vec::new(), 0, 0);
        for run in self.map.chunks(2) {
            let &[offset, data] = run else { return Err(bad_map()) };
            if data > 0 {
                runs.push(Run { hole: offset.checked_sub(end).ok_or_else(bad_map)?, data });
                end = offset.checked_add(data).ok_or_else(bad_map)?;
                total += data;
            }
        }
        if total != stored {
            return Err(bad_map());
        } else if end % NIX_READ_SIZE != 0 {
            runs.push(Run { hole: self.real_size.saturating_sub(end), data: 0 });
        }
        runs.reverse();
        Ok(Expanded { body, runs })
    }
}

fn bad_map() -> Error {
    Error::new("the map of a sparse file is malformed or too large")
}

/// So many zeros, and then so many bytes of the body.
struct Run {
    hole: u64,
    data: u64,
}

struct Expanded<R> {
    body: R,
    /// The last comes first.
    runs: Vec<Run>,
}

impl<R: Read> Read for Expanded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(run) = self.runs.last_mut() {
            let (source, left): (&mut dyn Read, _) = match run {
                Run { hole: 0, data: 0 } => {
                    self.runs.pop();
                    continue;
                }
                Run { hole: 0, data } => (&mut self.body, data),
                Run { hole, .. } => (&mut io::repeat(0), hole),
            };
            return source.take(*left).read(buffer).inspect(|count| *left -= *count as u64);
        }
        Ok(0)
    }
}
