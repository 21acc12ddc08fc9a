//! The encoding under NARs, exports and Nix's protocols: 64-bit little-endian numbers, and
//! strings that carry their length and are padded with zeros to eight bytes.

use std::io::{self, Read, Write};

use crate::format::{StoreDir, StorePath, StorePathSet};
use nix_exec_base::bail;
use nix_exec_base::{Error, ErrorKind, Result};

/// The longest file name or store path that is read.
pub const MAX_PATH: usize = 4096;
/// The longest list that is read.
pub const MAX_ITEMS: u64 = 1 << 24;

fn padding(len: u64) -> usize {
    (len.wrapping_neg() % 8) as usize
}

pub(crate) fn cut_off() -> Error {
    Error::with_kind(ErrorKind::Io(io::ErrorKind::UnexpectedEof), "unexpected end of input")
}

fn fill(reader: &mut (impl Read + ?Sized), buffer: &mut [u8]) -> Result<()> {
    reader.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => cut_off(),
        _ => error.into(),
    })
}

/// Reads the encoding. It never reads ahead, so give it a buffered reader.
pub trait WireRead: Read {
    /// A number.
    fn read_u64(&mut self) -> Result<u64> {
        let mut bytes = [0; 8];
        fill(self, &mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// A number, taken as true unless it is 0.
    fn read_bool(&mut self) -> Result<bool> {
        Ok(self.read_u64()? != 0)
    }

    /// The zeros that follow `len` bytes of data.
    fn read_padding(&mut self, len: u64) -> Result<()> {
        let mut bytes = [0; 8];
        fill(self, &mut bytes[..padding(len)])?;
        if bytes != [0; 8] {
            bail!("non-zero padding");
        }
        Ok(())
    }

    /// A string of at most `limit` bytes. Memory is taken as the bytes arrive, not as claimed.
    fn read_bytes(&mut self, limit: usize) -> Result<Vec<u8>> {
        let len = self.read_u64()?;
        if len > limit as u64 {
            bail!("a string of {len} bytes is too long: the limit here is {limit}");
        }
        let mut bytes = Vec::with_capacity((len as usize).min(1 << 16));
        if Read::take(&mut *self, len).read_to_end(&mut bytes)? as u64 != len {
            return Err(cut_off());
        }
        self.read_padding(len)?;
        Ok(bytes)
    }

    /// A string of at most `limit` bytes of UTF-8.
    fn read_string(&mut self, limit: usize) -> Result<String> {
        String::from_utf8(self.read_bytes(limit)?).map_err(|_| Error::new("a string is not UTF-8"))
    }

    /// A count, then that many items.
    fn read_list<T, C: FromIterator<T>>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<C> {
        let count = self.read_u64()?;
        if count > MAX_ITEMS {
            bail!("a list of {count} items is too long: the limit is {MAX_ITEMS}");
        }
        (0..count).map(|_| item(self)).collect()
    }

    /// A full store path.
    fn read_path(&mut self, dir: &StoreDir) -> Result<StorePath> {
        dir.parse(self.read_bytes(MAX_PATH)?)
    }

    /// A full store path, or the empty string for none.
    fn read_optional_path(&mut self, dir: &StoreDir) -> Result<Option<StorePath>> {
        let text = self.read_bytes(MAX_PATH)?;
        (!text.is_empty()).then(|| dir.parse(text)).transpose()
    }

    /// A list of full store paths.
    fn read_paths(&mut self, dir: &StoreDir) -> Result<StorePathSet> {
        self.read_list(|reader| reader.read_path(dir))
    }
}

impl<R: Read + ?Sized> WireRead for R {}

/// Writes the encoding in small pieces, so give it a buffered writer.
pub trait WireWrite: Write {
    /// A number.
    fn write_u64(&mut self, number: u64) -> Result<()> {
        Ok(self.write_all(&number.to_le_bytes())?)
    }

    /// 1 or 0.
    fn write_bool(&mut self, value: bool) -> Result<()> {
        self.write_u64(value.into())
    }

    /// The zeros that follow `len` bytes of data.
    fn write_padding(&mut self, len: u64) -> Result<()> {
        Ok(self.write_all(&[0; 8][..padding(len)])?)
    }

    /// A string.
    fn write_bytes(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        let bytes = bytes.as_ref();
        self.write_u64(bytes.len() as u64)?;
        self.write_all(bytes)?;
        self.write_padding(bytes.len() as u64)
    }

    /// A list of strings.
    fn write_strings(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) -> Result<()> {
        let mut items = items.into_iter();
        self.write_u64(items.len() as u64)?;
        items.try_for_each(|item| self.write_bytes(item))
    }

    /// A full store path.
    fn write_path(&mut self, dir: &StoreDir, path: &StorePath) -> Result<()> {
        self.write_bytes(dir.print(path))
    }

    /// A full store path, or the empty string for none.
    fn write_optional_path(&mut self, dir: &StoreDir, path: Option<&StorePath>) -> Result<()> {
        self.write_bytes(path.map(|path| dir.print(path)).unwrap_or_default())
    }

    /// A list of full store paths.
    fn write_paths<'a>(
        &mut self,
        dir: &StoreDir,
        paths: impl IntoIterator<Item = &'a StorePath, IntoIter: ExactSizeIterator>,
    ) -> Result<()> {
        self.write_strings(paths.into_iter().map(|path| dir.print(path)))
    }
}

impl<W: Write + ?Sized> WireWrite for W {}
