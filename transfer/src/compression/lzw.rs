//! The `.Z` format of Unix `compress`. It has neither a length nor a checksum.

use std::collections::VecDeque;
use std::io::{self, Read};

const MIN_WIDTH: usize = 9;
/// The code that empties the table, if the header allows it.
const CLEAR: usize = 256;

pub(super) struct Lzw<R> {
    input: R,
    max_width: usize,
    can_clear: bool,
    /// The number of bits in a code.
    width: usize,
    /// For each code, the code of its text less the last byte, and that byte.
    table: Vec<(u16, u8)>,
    /// The last code, and the first byte of its text.
    previous: Option<(u16, u8)>,
    output: VecDeque<u8>,
}

impl<R: Read> Lzw<R> {
    pub fn new(mut input: R) -> io::Result<Self> {
        let mut header = [0; 3];
        input.read_exact(&mut header)?;
        let (max_width, can_clear) = (usize::from(header[2] & 0x1f), header[2] & 0x80 != 0);
        if header[..2] != [0x1f, 0x9d] || !(MIN_WIDTH..=16).contains(&max_width) {
            return Err(corrupt());
        }
        let table = vec![(0, 0); CLEAR + usize::from(can_clear)];
        let output = VecDeque::new();
        Ok(Self { input, max_width, can_clear, width: MIN_WIDTH, table, previous: None, output })
    }

    /// Codes come in groups of eight, and a change of width drops the rest of its group.
    fn read_group(&mut self) -> io::Result<bool> {
        let (mut bytes, width) = ([0; 16], self.width);
        let size = io::copy(&mut (&mut self.input).take(width as u64), &mut &mut bytes[..])?;
        for index in 0..size as usize * 8 / width {
            let code = (u128::from_le_bytes(bytes) >> (index * width)) as usize % (1 << width);
            if code == CLEAR && self.can_clear {
                self.table.truncate(CLEAR + 1);
                (self.width, self.previous) = (MIN_WIDTH, None);
                break;
            }
            self.expand(code)?;
            if self.table.len() == 1 << width && width < self.max_width {
                self.width += 1;
                break;
            }
        }
        Ok(size > 0)
    }

    fn expand(&mut self, code: usize) -> io::Result<()> {
        let start = self.output.len();
        let mut rest = match self.previous {
            _ if code < self.table.len() => code,
            // The entry that this very code is about to make.
            Some((previous, first)) if code == self.table.len() => {
                self.output.push_back(first);
                previous.into()
            }
            _ => return Err(corrupt()),
        };
        while rest >= CLEAR {
            self.output.push_back(self.table[rest].1);
            rest = self.table[rest].0.into();
        }
        let first = rest as u8;
        self.output.push_back(first);
        self.output.make_contiguous()[start..].reverse();
        if let Some((previous, _)) = self.previous.replace((code as u16, first))
            && self.table.len() < 1 << self.max_width
        {
            self.table.push((previous, first));
        }
        Ok(())
    }
}

impl<R: Read> Read for Lzw<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.is_empty() && self.read_group()? {}
        self.output.read(buffer)
    }
}

fn corrupt() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "corrupt compress (.Z) stream")
}
