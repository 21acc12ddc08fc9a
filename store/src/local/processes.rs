//! The store paths that running processes use, as Linux's `/proc` shows them.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::Root;
use super::layout::Layout;
use crate::format::StorePath;

/// Looks at the program, folder, open files, mappings and environment of each process that we may
/// look at. Processes end at any moment, so what cannot be read is passed over.
pub(super) fn find_roots(layout: &Layout, roots: &mut BTreeSet<Root>) {
    let resolved = layout.real.canonicalize().unwrap_or_default();
    let folders = BTreeSet::from([Path::new(layout.dir.as_str()), &layout.real, &resolved]);
    let prefixes: Vec<_> =
        folders.into_iter().filter(|it| it.is_absolute()).map(|it| it.join("")).collect();
    let mut search = |holder: &Path, text: &[u8]| {
        for prefix in prefixes.iter().map(|prefix| prefix.as_os_str().as_bytes()) {
            for start in text.find_iter(prefix) {
                let rest = &text[start + prefix.len()..];
                let name = rest.iter().take_while(|&&byte| StorePath::is_name_byte(byte)).count();
                let path = StorePath::from_base_name(&rest[..name]);
                roots.extend(path.map(|path| Root { holder: holder.to_owned(), path }));
            }
        }
    };
    let is_process = |path: &PathBuf| {
        path.file_name().is_some_and(|name| name.as_bytes().iter().all(u8::is_ascii_digit))
    };
    for process in entries(Path::new("/proc")).filter(is_process) {
        for link in ["exe", "cwd"]
            .map(|name| process.join(name))
            .into_iter()
            .chain(entries(&process.join("fd")))
        {
            search(&link, fs::read_link(&link).unwrap_or_default().as_os_str().as_bytes());
        }
        for file in ["maps", "environ"].map(|name| process.join(name)) {
            search(&file, &fs::read(&file).unwrap_or_default());
        }
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}
