//! A set of file trees.

use bstr::ByteSlice;
use rustc_hash::FxHashSet;

/// Paths are absolute and normal.
#[derive(Default)]
pub(super) struct Trees {
    roots: FxHashSet<Box<[u8]>>,
    /// The folders above those.
    above: FxHashSet<Box<[u8]>>,
}

/// `path` and the folders above it, the innermost first.
fn upwards(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| {
        path.rfind_byte(b'/').filter(|_| path.len() > 1).map(|slash| &path[..slash.max(1)])
    })
}

impl Trees {
    pub fn add(&mut self, root: &[u8]) {
        if self.contains(root) {
            return;
        }
        self.roots.insert(root.into());
        for folder in upwards(root).skip(1) {
            if !self.above.insert(folder.into()) {
                break;
            }
        }
    }

    /// Whether `path` is in one of the trees.
    pub fn contains(&self, path: &[u8]) -> bool {
        !self.roots.is_empty() && upwards(path).any(|folder| self.roots.contains(folder))
    }

    /// Whether it is in one, or on the way to one.
    pub fn touches(&self, path: &[u8]) -> bool {
        self.above.contains(path) || self.contains(path)
    }
}

#[test]
fn a_tree_is_not_its_neighbour_with_a_longer_name() {
    let mut trees = Trees::default();
    trees.add(b"/a/b");
    let paths = ["/", "/a", "/a/b", "/a/b/c", "/a/bc", "/b"].map(str::as_bytes);
    assert_eq!(paths.map(|path| trees.contains(path)), [false, false, true, true, false, false]);
    assert_eq!(paths.map(|path| trees.touches(path)), [true, true, true, true, false, false]);
    trees.add(b"/");
    assert!(paths.iter().all(|path| trees.contains(path)));
}
