//! Loads a plugin, with the libraries that it needs.
//!
//! A plugin names its libraries by store paths, and the embedded store's paths do not lie where
//! they are named. So we look for the libraries first, and if any lies elsewhere, load a
//! [`Stub`] that needs the plugin and them all by their true places. The system's loader maps all
//! of an object's needs before it looks at theirs, and takes a library that it has by its soname.
//! A library that is needed by another name gets a second stub, with that name for its soname.
#![expect(unsafe_code)]

mod dependencies;
mod dynamic;
mod stub;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use bstr::ByteSlice;
use libloading::os::unix::{Library, RTLD_LAZY, RTLD_LOCAL, RTLD_NOW};
use nix_exec_base::reason;
use nix_exec_evaluator::{Error, Result};

use crate::FAILURE;
use crate::api::PrimOpFun;
use dynamic::Dynamic;
use stub::Stub;

/// From the name of a file to where it lies.
type Locate<'a> = &'a dyn Fn(&Path) -> Result<PathBuf>;

/// By where they lie. None is ever unloaded, since values may point into it.
static LOADED: Mutex<BTreeMap<PathBuf, &Library>> = Mutex::new(BTreeMap::new());

pub fn function(file: &Path, symbol: &[u8], locate: Locate) -> Result<PrimOpFun> {
    let loaded = || LOADED.lock().unwrap_or_else(PoisonError::into_inner);
    let real = locate(file)?;
    let known = loaded().get(&real).copied();
    let library = match known {
        Some(library) => library,
        None => &*Box::leak(Box::new(open(file, &real, locate)?)),
    };
    loaded().insert(real, library);

    // SAFETY: the script says that the symbol has this type.
    let found = unsafe { library.get::<Option<PrimOpFun>>(symbol) };
    found.ok().and_then(|function| *function).ok_or_else(|| {
        let (file, symbol) = (file.display(), symbol.as_bstr());
        FAILURE.error(format!("the plugin '{file}' has no function '{symbol}'")).with_hint(
            "it must not be static or hidden, and in C++ must be extern \"C\"".to_owned(),
        )
    })
}

fn open(file: &Path, real: &Path, locate: Locate) -> Result<Library> {
    let dynamic = Dynamic::read(real).map_err(|error| cannot_load(file, reason(error)))?;
    let libraries = dependencies::relocated(file, dynamic, locate)?;
    let entry = match libraries.is_empty() {
        true => real.into(),
        false => gather(real, libraries).map_err(|error| cannot_load(file, reason(error)))?,
    };
    // With RTLD_NOW a missing symbol is an error here, and not a crash later.
    // SAFETY: the script asks for this library's code to run.
    unsafe { Library::open(Some(entry), RTLD_NOW | RTLD_LOCAL) }
        .map_err(|error| cannot_load(file, std::error::Error::source(&error).unwrap_or(&error)))
}

/// The path of a stub that needs `plugin` and its libraries.
fn gather(plugin: &Path, libraries: Vec<dependencies::Relocated>) -> std::io::Result<PathBuf> {
    let mut needed = vec![plugin.to_owned()];
    for dependencies::Relocated { real, alias } in libraries {
        if let Some(alias) = alias {
            needed.push(
                Stub { soname: Some(&alias), needed: std::slice::from_ref(&real) }.publish()?,
            );
        }
        needed.push(real);
    }
    Stub { soname: None, needed: &needed }.publish()
}

fn is_loaded(name: &OsStr) -> bool {
    // SAFETY: RTLD_NOLOAD runs no code.
    unsafe { Library::open(Some(name), RTLD_LAZY | libc::RTLD_NOLOAD) }.is_ok()
}

fn cannot_load(file: &Path, reason: impl std::fmt::Display) -> Error {
    FAILURE.error(format!("cannot load the plugin '{}': {reason}", file.display()))
}
