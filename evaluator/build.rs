//! Hashes all that decides what lowering produces, for `Program::FINGERPRINT`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::{fs, io};

/// The manifest stands for rnix, of which it allows one version.
const INPUTS: [&str; 2] = ["src/syntax", "Cargo.toml"];

fn hash(path: &Path, hasher: &mut impl Hasher) -> io::Result<()> {
    if !path.is_dir() {
        (path, fs::read(path)?).hash(hasher);
        return Ok(());
    }
    let entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path()));
    let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
    // An editor's lock file may be a dangling link.
    entries.retain(|entry| entry.exists());
    entries.sort();
    entries.iter().try_for_each(|entry| hash(entry, hasher))
}

fn main() -> io::Result<()> {
    let mut hasher = DefaultHasher::new();
    for input in INPUTS {
        println!("cargo::rerun-if-changed={input}");
        hash(Path::new(input), &mut hasher)?;
    }
    println!("cargo::rustc-env=SYNTAX_FINGERPRINT={:016x}", hasher.finish());
    Ok(())
}
