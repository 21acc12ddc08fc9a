//! Following symbolic links where a path's name need not be where its file is, as in a store that
//! is kept elsewhere than in the folder that its paths are named in.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

/// The kernel's limit too.
const MAX_LINKS: usize = 40;

/// What to do if the last component of a path is a symbolic link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LastLink {
    /// Follow it, as `stat` does.
    Follow,
    /// Leave it, as `lstat` does.
    Keep,
}

/// The absolute `path` without symbolic links, `.` and `..`; or `None` if its links form a loop.
///
/// `read_link` is asked about one component after another, each as an absolute path whose folders
/// are resolved. It yields the link's target, or `None` for anything else, which need not exist.
/// Its error ends the walk.
pub fn resolve<E>(
    path: &[u8],
    last: LastLink,
    mut read_link: impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, E>,
) -> Result<Option<Vec<u8>>, E> {
    let components = |path: &[u8]| path.rsplit_str("/").map(<[u8]>::to_vec).collect::<Vec<_>>();
    let (mut done, mut left, mut links) = (Vec::new(), components(path), 0);
    while let Some(component) = left.pop() {
        let parent = done.len();
        match &component[..] {
            b"" | b"." => continue,
            b".." => {
                done.truncate(done.rfind_byte(b'/').unwrap_or(0));
                continue;
            }
            name => done.extend(b"/".iter().chain(name)),
        }
        if left.is_empty() && last == LastLink::Keep {
            break;
        }
        let Some(target) = read_link(&done)? else { continue };
        links += 1;
        if links > MAX_LINKS {
            return Ok(None);
        }
        done.truncate(if target.starts_with(b"/") { 0 } else { parent });
        left.extend(components(&target));
    }
    Ok(Some(if done.is_empty() { b"/".to_vec() } else { done }))
}

/// [`resolve`] for a [`Path`].
pub fn resolve_path<E>(
    path: &Path,
    last: LastLink,
    mut read_link: impl FnMut(&Path) -> Result<Option<PathBuf>, E>,
) -> Result<Option<PathBuf>, E> {
    let resolved = resolve(path.as_os_str().as_bytes(), last, |path| {
        Ok(read_link(OsStr::from_bytes(path).as_ref())?.map(|it| it.into_os_string().into_vec()))
    });
    Ok(resolved?.map(|path| OsString::from_vec(path).into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_are_followed_as_the_kernel_follows_them() {
        let walk = |path: &str, last| {
            let resolved = resolve(path.as_bytes(), last, |path| match path {
                b"/a/up" => Ok(Some(b"../b/c".to_vec())),
                b"/a/root" => Ok(Some(b"/".to_vec())),
                b"/loop" => Ok(Some(b"loop".to_vec())),
                b"/secret" => Err("refused"),
                _ => Ok(None),
            });
            resolved.map(|path| path.map_or("a loop".into(), |it| it.to_str_lossy().into_owned()))
        };
        assert_eq!(walk("/a/./up/../d", LastLink::Follow).unwrap(), "/b/d");
        assert_eq!(walk("/a/root", LastLink::Follow).unwrap(), "/");
        assert_eq!(walk("/a/root/a/up", LastLink::Keep).unwrap(), "/a/up");
        assert_eq!(walk("/loop/x", LastLink::Keep).unwrap(), "a loop");
        assert_eq!(walk("/a/root/secret/x", LastLink::Follow), Err("refused"));
    }
}
