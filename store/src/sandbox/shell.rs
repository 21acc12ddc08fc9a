//! The files that make the host's `/bin/sh` work.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use bstr::ByteSlice;

pub(super) const SHELL: &str = "/bin/sh";

/// The shell, and if it is linked dynamically, its loader and the libraries which that lists.
pub(super) static FILES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let mut files = vec![PathBuf::from(SHELL)];
    let mut start = Vec::new();
    let _ = File::open(SHELL).and_then(|file| file.take(4096).read_to_end(&mut start));
    if let Some(loader) = interpreter(&start).map(OsStr::from_bytes) {
        files.push(loader.into());
        let list =
            Command::new(loader).args(["--list", SHELL]).env_clear().stdin(Stdio::null()).output();
        let list = list.map(|output| output.stdout).unwrap_or_default();
        let paths = list.split(u8::is_ascii_whitespace).filter(|word| word.starts_with(b"/"));
        files.extend(paths.map(|path| OsStr::from_bytes(path).into()));
    }
    files
});

/// The loader that an ELF program of this machine's kind asks for.
fn interpreter(elf: &[u8]) -> Option<&[u8]> {
    const WORD: usize = size_of::<usize>();
    const PT_INTERP: u32 = 3;
    let word = |at: usize| Some(usize::from_ne_bytes(*elf.get(at..)?.first_chunk()?));
    let half = |at: usize| Some(usize::from(u16::from_ne_bytes(*elf.get(at..)?.first_chunk()?)));
    elf.strip_prefix(b"\x7fELF")?;
    let (table, entry_size, entries) =
        (word(24 + WORD)?, half(30 + 3 * WORD)?, half(32 + 3 * WORD)?);
    let is_interpreter =
        |&at: &usize| elf.get(at..).is_some_and(|it| it.starts_with(&PT_INTERP.to_ne_bytes()));
    let entry =
        (0..entries).map(|index| table.saturating_add(index * entry_size)).find(is_interpreter)?;
    let name = elf.get(word(entry + WORD)?..)?;
    name.get(..name.find_byte(0)?)
}
