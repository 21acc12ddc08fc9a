//! `REFERENCE#NAME` on a command line, where a path may be relative and may lie in a repository.

use bstr::ByteSlice;
use nix_exec_store::nar::FileType;

use super::{Sources, below};
use crate::input::url::Url;
use crate::input::{Written, parse_written};
use crate::{Error, FlakeRef, Result};

/// The reference, and what follows its `#`. Relative paths count from `base`.
pub fn parse_argument<S: Sources>(
    sources: &S,
    text: &[u8],
    base: &[u8],
) -> Result<(FlakeRef, Vec<u8>), S::Error> {
    let locate = |path: &[u8]| {
        let whole = if path.starts_with(b"/") { path.to_vec() } else { below(base, path) };
        let missing = || Error::new(format!("there is no flake at '{}'", whole.as_bstr()));
        sources.locate(&whole)?.ok_or_else(|| S::Error::from(missing()))
    };
    let (written, name) = parse_written(text);
    let url = match written {
        Written::Url(url) if matches!(&*url.scheme, "path" | "git+file") => {
            match url.path.starts_with(b"/") {
                true => url,
                false => Url { path: locate(&url.path)?.1.into(), ..url },
            }
        }
        Written::Url(url) => url,
        Written::Path(url) => {
            let folder = match locate(&url.path)? {
                (FileType::Directory, path) => path,
                (_, path) if path.ends_with(b"/flake.nix") => parent(&path).to_vec(),
                (_, path) => {
                    let message = format!("'{}' is no folder, and so no flake", path.as_bstr());
                    return Err(Error::new(message).into());
                }
            };
            around(sources, &folder, url)?
        }
    };
    Ok((FlakeRef::from_url(url, true)?, name.into()))
}

fn parent(path: &[u8]) -> &[u8] {
    &path[..path.rfind_byte(b'/').unwrap_or(0)]
}

/// The nearest flake at or above `start`, as a part of its repository if it is in one.
fn around<S: Sources>(sources: &S, start: &[u8], mut url: Url) -> Result<Url, S::Error> {
    let has = |folder: &[u8], name: &str| {
        sources.locate(&below(folder, name.as_bytes())).map(|found| found.is_some())
    };
    let mut flake = start;
    while !has(flake, "flake.nix")? {
        if flake.is_empty() || has(flake, ".git")? {
            let start = start.as_bstr();
            let message = format!("there is no flake.nix in '{start}' or a folder above it");
            return Err(Error::new(message).into());
        }
        flake = parent(flake);
    }
    if flake != start {
        sources.config().log.info(format_args!("using the flake in '{}'", flake.as_bstr()));
    }
    let mut root = flake;
    while !root.is_empty() && !has(root, ".git")? {
        root = parent(root);
    }
    if root.is_empty() {
        return Ok(Url { path: if flake.is_empty() { b"/" } else { flake }.into(), ..url });
    }
    if let Some(dir) = flake.get(root.len() + 1..)
        && url.query.insert("dir".into(), dir.into()).is_some()
    {
        let (flake, root) = (flake.as_bstr(), root.as_bstr());
        let message = format!("'{flake}' lies in the repository '{root}'; give 'dir' from there");
        return Err(Error::new(message).into());
    }
    url.set("shallow", has(root, ".git/shallow")?.then_some(1));
    Ok(Url { scheme: "git+file".into(), path: root.into(), ..url })
}
