use std::collections::BTreeMap;
use std::fs;

use proptest::prelude::*;

use super::*;
use crate::format::testing::{damage, damaged, seeded};
use crate::format::wire::WireWrite;

#[derive(Clone, Debug)]
enum Node {
    File(bool, Vec<u8>),
    Link(Vec<u8>),
    Folder(Vec<(Vec<u8>, Node)>),
}

impl Node {
    /// Written without the code under test, and without its checks.
    fn archive(&self) -> Vec<u8> {
        let mut words: Vec<&[u8]> = vec![MAGIC.as_bytes()];
        self.spell(&mut words);
        let mut nar = Vec::new();
        words.into_iter().for_each(|word| nar.write_bytes(word).unwrap());
        nar
    }

    fn spell<'a>(&'a self, words: &mut Vec<&'a [u8]>) {
        words.extend([b"(".as_slice(), b"type"]);
        match self {
            Self::File(false, contents) => {
                words.extend([b"regular".as_slice(), b"contents", contents])
            }
            Self::File(true, contents) => {
                words.extend([b"regular".as_slice(), b"executable", b"", b"contents", contents])
            }
            Self::Link(target) => words.extend([b"symlink".as_slice(), b"target", target]),
            Self::Folder(entries) => {
                words.push(b"directory");
                for (name, node) in entries {
                    words.extend([b"entry".as_slice(), b"(", b"name", name, b"node"]);
                    node.spell(words);
                    words.push(b")");
                }
            }
        }
        words.push(b")");
    }
}

fn tree() -> impl Strategy<Value = Node> {
    let bytes = |len| prop::collection::vec(1..=u8::MAX, len);
    let name = bytes(1..10)
        .prop_filter("a file name", |it| !it.contains(&b'/') && it != b"." && it != b"..");
    let leaf = prop_oneof![
        (any::<bool>(), bytes(0..20))
            .prop_map(|(executable, contents)| Node::File(executable, contents)),
        bytes(1..20).prop_map(Node::Link),
    ];
    leaf.prop_recursive(3, 12, 4, move |node| {
        prop::collection::btree_map(name.clone(), node, 0..4)
            .prop_map(|it: BTreeMap<_, _>| Node::Folder(it.into_iter().collect()))
    })
}

/// Restores and dumps `nar`, and checks that nothing else was created, and on failure nothing at all.
fn through_disk(mut nar: &[u8]) -> nix_exec_base::Result<Vec<u8>> {
    // Some disks take milliseconds to remove each folder.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let path = folder.path().join("tree");
    let restored = restore(&mut nar, &path);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), usize::from(restored.is_ok()));
    let mut again = Vec::new();
    let dumped = restored.and_then(|()| dump(&path, &mut again));
    crate::fs::remove_tree(&path).unwrap();
    dumped.map(|()| again)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn trees_survive_the_disk(tree in tree()) {
        let nar = tree.archive();
        prop_assert_eq!(through_disk(&nar).unwrap(), nar);
    }

    #[test]
    fn copying_stops_at_the_end(tree in tree()) {
        let stream = [tree.archive(), b"more".to_vec()].concat();
        let (mut rest, mut copied) = (stream.as_slice(), Vec::new());
        copy(&mut rest, &mut copied).unwrap();
        prop_assert_eq!((copied, rest), (tree.archive(), b"more".as_slice()));
    }

    #[test]
    fn a_cut_off_archive_is_refused(tree in tree(), cut: prop::sample::Index) {
        let nar = tree.archive();
        prop_assert!(through_disk(&nar[..cut.index(nar.len())]).is_err());
    }

    /// A tree has one archive, so whatever is accepted must come back unchanged.
    #[test]
    fn a_damaged_archive_is_refused_or_exact(tree in tree(), changes in damage()) {
        let nar = damaged(tree.archive(), &changes);
        let again = through_disk(&nar);
        prop_assert_eq!(again.is_ok(), copy(&mut nar.as_slice(), &mut Vec::new()).is_ok());
        prop_assert!(nar.starts_with(&again.unwrap_or_default()));
    }
}

#[test]
fn bad_names_are_refused() {
    let folder = |names: &[&str]| {
        Node::Folder(names.iter().map(|&name| (name.into(), Node::File(false, vec![]))).collect())
    };
    assert!(through_disk(&folder(&["a", "b"]).archive()).is_ok());
    for names in
        [&[".."][..], &["."], &[""], &["../x"], &["/x"], &["a\0"], &["a", "a"], &["b", "a"]]
    {
        let error = through_disk(&folder(names).archive()).unwrap_err().to_string();
        assert!(error.starts_with("bad archive"), "{names:?}: {error}");
    }
}

#[test]
fn depth_is_bounded() {
    let nest = |depth| {
        let down = ["(", "type", "directory", "entry", "(", "name", "d", "node"].repeat(depth);
        let leaf = vec!["(", "type", "symlink", "target", "x", ")"];
        let mut nar = Vec::new();
        let words = [vec![MAGIC], down, leaf, [")"].repeat(2 * depth)].concat();
        words.into_iter().for_each(|word| nar.write_bytes(word).unwrap());
        nar
    };
    assert!(through_disk(&nest(MAX_DEPTH)).unwrap() == nest(MAX_DEPTH));
    assert!(through_disk(&nest(MAX_DEPTH + 1)).unwrap_err().to_string().contains("deep"));
}

#[test]
fn what_is_in_the_way_is_left_alone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "mine").unwrap();
    assert!(
        restore(&mut Node::File(false, "theirs".into()).archive().as_slice(), file.path()).is_err()
    );
    assert_eq!(fs::read(&file).unwrap(), b"mine");
}
