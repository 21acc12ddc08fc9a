//! Shared libraries that have nothing but a name and needs, in files that exist only in memory.
//! The `elf` crate only reads, so these are laid out by hand.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use elf::abi::{
    DT_NEEDED, DT_NULL, DT_SONAME, DT_STRSZ, DT_STRTAB, DT_SYMENT, DT_SYMTAB, ET_DYN, PF_R, PF_W,
    PT_DYNAMIC, PT_GNU_STACK, PT_LOAD,
};
use rustix::fs::{MemfdFlags, memfd_create};

use super::dynamic::MACHINE;

// The sizes of the parts of a 64-bit ELF file.
const HEADER: usize = 64;
const SEGMENT: usize = 56;
const SYMBOL: usize = 24;
const ENTRY: usize = 16;

pub struct Stub<'a> {
    pub soname: Option<&'a OsStr>,
    pub needed: &'a [PathBuf],
}

impl Stub<'_> {
    /// A path to load it by. The file stays open, since the loader would take another file of that
    /// name for this one.
    pub fn publish(&self) -> io::Result<PathBuf> {
        let mut file = File::from(memfd_create("nix-exec-plugin", MemfdFlags::CLOEXEC)?);
        file.write_all(&self.to_bytes())?;
        Ok(format!("/proc/self/fd/{}", file.into_raw_fd()).into())
    }

    /// The header, three segments, the null symbol, the dynamic entries, and their strings.
    fn to_bytes(&self) -> Vec<u8> {
        let (mut entries, mut strings) = (Vec::new(), vec![0]);
        let needed = self.needed.iter().map(|path| (DT_NEEDED, path.as_os_str()));
        for (tag, name) in needed.chain(self.soname.map(|name| (DT_SONAME, name))) {
            entries.push((tag, strings.len()));
            strings.extend(name.as_bytes().iter().chain(b"\0"));
        }
        let symbols_at = HEADER + 3 * SEGMENT;
        let entries_at = symbols_at + SYMBOL;
        let strings_at = entries_at + (entries.len() + 5) * ENTRY;
        entries.extend([
            (DT_SYMTAB, symbols_at),
            (DT_SYMENT, SYMBOL),
            (DT_STRTAB, strings_at),
            (DT_STRSZ, strings.len()),
            (DT_NULL, 0),
        ]);

        // 64 bits, little-endian, version 1.
        let mut out = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
        out.extend([ET_DYN, MACHINE].map(u16::to_le_bytes).as_flattened());
        out.extend(1u32.to_le_bytes());
        // No entry point, the segments, no sections; then no flags.
        out.extend([0, HEADER, 0].map(usize::to_le_bytes).as_flattened());
        out.extend(0u32.to_le_bytes());
        out.extend(
            [HEADER as u16, SEGMENT as u16, 3, 0, 0, 0].map(u16::to_le_bytes).as_flattened(),
        );
        // Without the third, the loader would make the stack executable.
        for (kind, at, size, alignment) in [
            (PT_LOAD, 0, strings_at + strings.len(), 1 << 16),
            (PT_DYNAMIC, entries_at, entries.len() * ENTRY, 8),
            (PT_GNU_STACK, 0, 0, 16),
        ] {
            out.extend([kind, PF_R | PF_W].map(u32::to_le_bytes).as_flattened());
            out.extend([at, at, at, size, size, alignment].map(usize::to_le_bytes).as_flattened());
        }
        out.extend([0; SYMBOL]);
        for (tag, value) in entries {
            out.extend([tag.to_le_bytes(), value.to_le_bytes()].as_flattened());
        }
        out.extend(strings);
        out
    }
}

#[cfg(test)]
mod tests {
    use super::super::Dynamic;
    use super::*;

    #[test]
    fn a_stub_reads_back() {
        let needed = ["/a/liba.so", "/b c/libb.so.1"];
        let stub = Stub { soname: Some("libc.so".as_ref()), needed: &needed.map(PathBuf::from) };
        let expected = Dynamic {
            soname: Some("libc.so".into()),
            needed: needed.map(Into::into).into(),
            ..Dynamic::default()
        };
        assert_eq!(Dynamic::read(&stub.publish().unwrap()).unwrap(), expected);
    }
}
