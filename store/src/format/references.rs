//! Finding and replacing the hash parts of store paths in a stream.

use std::io::{self, Write};
use std::path::Path;

use rustc_hash::FxHashMap;

use crate::format::{CaMethod, Hash, HashAlgo, Hasher, StorePath, StorePathSet, nar, nix32};
use nix_exec_base::{Context, Result};

const LEN: usize = StorePath::HASH_LEN;

/// The start of a store path's name, which is what counts as a reference to it.
pub(crate) type HashPart = [u8; LEN];

/// Hash parts, and what to put in their place.
pub(crate) type Rewrites = FxHashMap<HashPart, HashPart>;

pub(crate) fn hash_part(path: &StorePath) -> HashPart {
    std::array::from_fn(|index| path.as_str().as_bytes()[index])
}

/// Shows `visit` every window of a stream that could be a hash part, and lets it change them.
/// The last few bytes are held back until [`finish`](Self::finish).
pub(crate) struct Windows<W, F> {
    out: W,
    visit: F,
    held: Vec<u8>,
}

impl<W: Write, F: FnMut(&mut HashPart)> Windows<W, F> {
    pub(crate) fn new(out: W, visit: F) -> Self {
        Self { out, visit, held: Vec::new() }
    }

    pub(crate) fn finish(mut self) -> Result<W> {
        self.out.write_all(&self.held)?;
        Ok(self.out)
    }
}

impl<W: Write, F: FnMut(&mut HashPart)> Write for Windows<W, F> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.held.extend_from_slice(data);
        let mut start = 0;
        // How many bytes from `start` on are known to be digits.
        let mut known = 0;
        while let Some(window) = self.held[start..].first_chunk_mut::<LEN>() {
            // Looking from the back skips most of ordinary data unread.
            if let Some(foreign) = window[known..].iter().rposition(|&byte| !nix32::is_digit(byte))
            {
                let step = known + foreign + 1;
                (start, known) = (start + step, LEN - step);
            } else {
                (self.visit)(window);
                (start, known) = (start + 1, LEN - 1);
            }
        }
        self.out.write_all(&self.held[..start])?;
        self.held.drain(..start);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What reading a tree once tells.
pub(crate) struct Scan {
    pub nar_hash: Hash,
    pub nar_size: u64,
    pub references: StorePathSet,
}

/// Hashes the tree at `path`, and finds which of `candidates` it mentions.
pub(crate) fn scan<'a>(
    path: &Path,
    candidates: impl IntoIterator<Item = &'a StorePath>,
) -> Result<Scan> {
    let mut unseen: FxHashMap<_, _> =
        candidates.into_iter().map(|path| (hash_part(path), path)).collect();
    let mut references = StorePathSet::new();
    let mut windows = Windows::new(Hasher::new(HashAlgo::Sha256), |window: &mut HashPart| {
        references.extend(unseen.remove(window).cloned());
    });
    nar::dump(path, &mut windows)?;
    let hasher = windows.finish()?;
    Ok(Scan { nar_size: hasher.size(), nar_hash: hasher.finish(), references })
}

/// Writes the NAR of the tree at `path` with `rewrites` applied.
pub(crate) fn dump_rewritten(path: &Path, rewrites: &Rewrites, out: &mut dyn Write) -> Result<()> {
    let mut windows = Windows::new(out, |window: &mut HashPart| {
        *window = *rewrites.get(window).unwrap_or(window);
    });
    nar::dump(path, &mut windows)?;
    windows.finish().map(drop)
}

/// The hash that addresses the tree at `path`. Mentions of `itself` count as zeros, since an
/// object cannot hold its own hash.
pub(crate) fn content_hash(
    path: &Path,
    method: CaMethod,
    algo: HashAlgo,
    itself: Option<&StorePath>,
) -> Result<Hash> {
    let itself = itself.map(hash_part);
    let mut windows = Windows::new(Hasher::new(algo), |window: &mut HashPart| {
        if Some(*window) == itself {
            window.fill(0);
        }
    });
    if method == CaMethod::Nar {
        nar::dump(path, &mut windows)?;
    } else {
        io::copy(&mut nar::open_flat(path)?, &mut windows).at("reading", path)?;
    }
    Ok(windows.finish()?.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_found_however_the_stream_is_cut() {
        let (old, new) = ("xs4l5mv0rfzidxh4d5pigka2nsjpdy1r", "2869jzplqdaipayhij966s3c5lxv83l3");
        let text = format!("{old}/aaa{old}{old}-e{}!{old}", &old[1..]);
        for size in 1..=text.len() {
            let mut windows = Windows::new(Vec::new(), |window: &mut HashPart| {
                if window == old.as_bytes() {
                    window.copy_from_slice(new.as_bytes());
                }
            });
            text.as_bytes().chunks(size).for_each(|chunk| windows.write_all(chunk).unwrap());
            assert_eq!(windows.finish().unwrap(), text.replace(old, new).as_bytes());
        }
    }
}
