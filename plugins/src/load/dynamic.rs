//! Reads what a shared library says about the libraries it needs.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use elf::ElfStream;
use elf::abi::{DT_NEEDED, DT_NULL, DT_RPATH, DT_RUNPATH, DT_SONAME, DT_STRTAB, ET_DYN, PT_LOAD};
use elf::endian::NativeEndian;

/// The processor that this program is for.
pub const MACHINE: u16 =
    if cfg!(target_arch = "x86_64") { elf::abi::EM_X86_64 } else { elf::abi::EM_AARCH64 };

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Dynamic {
    pub soname: Option<OsString>,
    pub needed: Vec<OsString>,
    pub runpath: Option<OsString>,
    /// It counts only where there is no `runpath`.
    pub rpath: Option<OsString>,
}

impl Dynamic {
    /// Fails for any file that is no whole shared library for this processor.
    pub fn read(path: &Path) -> io::Result<Self> {
        let invalid = || io::Error::other("it is not a shared library, or not a whole one");
        // Opening a pipe would block.
        let status = path.metadata()?;
        let file = if status.is_file() { File::open(path)? } else { return Err(invalid()) };
        let mut elf = ElfStream::<NativeEndian, _>::open_stream(&file).map_err(|_| invalid())?;
        if elf.ehdr.e_machine != MACHINE {
            return Err(io::Error::other("it was built for another kind of processor"));
        }
        let segments: Vec<_> =
            elf.segments().iter().filter(|segment| segment.p_type == PT_LOAD).copied().collect();
        // The system's loader would map what is not there, and die of SIGBUS.
        let is_cut =
            segments.iter().any(|it| it.p_offset.saturating_add(it.p_filesz) > status.len());
        if is_cut || elf.ehdr.e_type != ET_DYN {
            return Err(invalid());
        }

        let table = elf.dynamic().ok().flatten().ok_or_else(invalid)?;
        let entries = table.iter().map(|entry| (entry.d_tag, entry.d_val()));
        let entries: Vec<_> = entries.take_while(|&(tag, _)| tag != DT_NULL).collect();
        let values = |tag| entries.iter().filter(move |entry| entry.0 == tag).map(|entry| entry.1);
        let strings = values(DT_STRTAB).next().and_then(|address| {
            segments.iter().find_map(|segment| {
                let offset = address.checked_sub(segment.p_vaddr)?;
                (offset < segment.p_filesz).then(|| segment.p_offset + offset)
            })
        });
        let strings = strings.ok_or_else(invalid)?;
        let string = |offset: u64| {
            let (mut reader, mut text) = (BufReader::new(&file), Vec::new());
            reader.seek(SeekFrom::Start(strings.saturating_add(offset)))?;
            reader.read_until(0, &mut text)?;
            if text.pop() == Some(0) { Ok(OsString::from_vec(text)) } else { Err(invalid()) }
        };
        let single = |tag| values(tag).next().map(string).transpose();
        let runpath = single(DT_RUNPATH)?;
        Ok(Self {
            soname: single(DT_SONAME)?,
            needed: values(DT_NEEDED).map(string).collect::<io::Result<_>>()?,
            rpath: single(DT_RPATH)?.filter(|_| runpath.is_none()),
            runpath,
        })
    }
}
