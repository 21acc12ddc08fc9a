//! Looks for a plugin's libraries as the system's loader would, if the store were in its place.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_evaluator::Result;
use rustc_hash::FxHashSet;

use super::{Dynamic, Locate, is_loaded};

/// A library that does not lie where it is named.
pub struct Relocated {
    pub real: PathBuf,
    /// The name that it is needed by, unless that is its soname.
    pub alias: Option<OsString>,
}

/// Those that `plugin` needs, directly or not, nearest first. What is not found in the folders
/// that the files themselves name is left to the system.
pub fn relocated(plugin: &Path, dynamic: Dynamic, locate: Locate) -> Result<Vec<Relocated>> {
    let (mut found, mut seen) = (Vec::new(), FxHashSet::default());
    let mut waiting = VecDeque::from([(plugin.to_owned(), dynamic, Vec::new())]);
    while let Some((file, dynamic, inherited)) = waiting.pop_front() {
        let origin = file.parent().unwrap_or(&file);
        // An RPATH serves the libraries below as well, and a RUNPATH only this one.
        let mut rpath = dynamic.rpath.as_deref().map_or_else(Vec::new, |it| folders(it, origin));
        rpath.extend(inherited);
        let runpath = dynamic.runpath.as_deref().map(|it| folders(it, origin));

        for name in dynamic.needed {
            // A second C library, above all, must never be loaded.
            if !seen.insert(name.clone()) || is_loaded(&name) {
                continue;
            }
            let candidates = match name.as_bytes().contains(&b'/') {
                true => vec![PathBuf::from(&name)],
                false => {
                    runpath.as_ref().unwrap_or(&rpath).iter().map(|it| it.join(&name)).collect()
                }
            };
            for named in candidates.into_iter().filter(|named| named.is_absolute()) {
                let real = locate(&named)?;
                let Ok(library) = Dynamic::read(&real) else { continue };
                if real != named {
                    let alias = Some(name).filter(|name| library.soname.as_ref() != Some(name));
                    found.push(Relocated { real, alias });
                }
                waiting.push_back((named, library, rpath.clone()));
                break;
            }
        }
    }
    Ok(found)
}

fn folders(list: &OsStr, origin: &Path) -> Vec<PathBuf> {
    let origin = origin.as_os_str().as_bytes();
    let expand = |folder: &[u8]| folder.replace("${ORIGIN}", "$ORIGIN").replace("$ORIGIN", origin);
    list.as_bytes().split_str(":").map(|folder| OsString::from_vec(expand(folder)).into()).collect()
}
