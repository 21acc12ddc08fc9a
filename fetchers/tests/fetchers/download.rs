//! Downloads and archives: the cache, and what is refused.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use nix_exec_base::{ErrorKind, Result};
use nix_exec_fetchers::{Download, Input};
use nix_exec_store::Hash;
use nix_exec_transfer::compression::Compression;
use tar::EntryType;

use crate::origin::{Answer, Repo, Server, listing};
use crate::{Scene, assert_fails};

impl Scene {
    fn download(&self, url: &str, unpack: bool, hash: Option<Hash>) -> Result<PathBuf> {
        let store = nix_exec_store::open(&self.config)?;
        let path =
            self.fetcher().download(&*store, Download { url, name: "name", unpack, hash })?;
        Ok(store.real_path(&path).unwrap())
    }

    fn unpack(&self, archive: &[u8]) -> Result<PathBuf> {
        std::fs::write(self.path("archive.zip"), archive).unwrap();
        self.download(&format!("file://{}", self.path("archive.zip").display()), true, None)
    }
}

fn compress(method: Compression, bytes: &[u8]) -> Vec<u8> {
    let mut encoder = method.encoder(Vec::new(), Some(1)).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A tar of kinds, unchecked names, and contents or targets.
fn tar(members: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(kind, name, mut data) in members {
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        if kind.is_symlink() || kind.is_hard_link() {
            header.set_link_name_literal(std::mem::take(&mut data)).unwrap();
        }
        header.set_entry_type(kind);
        header.set_mode(0o644);
        header.set_size(data.len() as u64);
        header.set_cksum();
        builder.append(&header, data.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn every_archive_format_gives_the_same_tree() {
    use Compression::{Bzip2, Gzip, Xz, Zstd};
    let scene = Scene::new();
    let repo = Repo::sample(scene.path("repo"));
    let plain = repo.archive("tar", "main");
    let path = scene.unpack(&plain).unwrap();
    assert_eq!(listing(&path), repo.archive_listing("main"));
    assert_eq!(scene.unpack(&repo.archive("zip", "main")).unwrap(), path);
    for method in [Xz, Zstd, Bzip2, Gzip] {
        let packed = compress(method, &plain);
        assert_eq!(scene.unpack(&packed).unwrap(), path, "{method}");
        assert_fails(scene.unpack(&packed[..packed.len() - 2]), "unpacking 'file://");
    }
}

#[test]
fn hard_links_and_repeated_members_unpack_as_with_tar() {
    use EntryType::{Directory, Link, Regular, Symlink};
    let scene = Scene::new();
    let files = listing(
        &scene
            .unpack(&tar(&[
                (Regular, "./a/one", "1"),
                (Directory, "a/", ""),
                (Link, "/two", "a/one"),
                (Symlink, "three", "two"),
                (Regular, "three", "3"),
            ]))
            .unwrap(),
    );
    assert_eq!(["a/one", "two", "three"].map(|name| &files[Path::new(name)]), ["1", "1", "3"]);
}

#[test]
fn malformed_archives_are_refused() {
    use EntryType::{Fifo, GNULongName, Link, Regular, Symlink};
    let scene = Scene::new();
    let long = "a".repeat(2 << 20);
    for (archive, complaint) in [
        (tar(&[(Regular, "a/../../b", "")]), "\"..\" is not allowed"),
        (tar(&[(Symlink, "a", "."), (Regular, "a/b", "")]), "'a' is a file or a symlink"),
        (tar(&[(Link, "a", "../log")]), "cannot find hard link target"),
        (tar(&[(Fifo, "a", "")]), "file type (Fifo) is not supported"),
        (tar(&[(GNULongName, "x", &long), (Regular, "a", "")]), "header is too large"),
        (tar(&[(GNULongName, "x", &"a/".repeat(300)), (Regular, "a", "")]), "nested more than"),
        (tar(&[(Regular, "a", &long)])[..9000].to_vec(), "EOF"),
        (b"<html>".repeat(200), "neither a tar nor a zip"),
        (b"PK\x03\x04 and no more".to_vec(), "invalid Zip archive"),
    ] {
        assert_fails(scene.unpack(&archive), complaint);
    }
}

#[test]
fn a_download_is_revalidated_and_outlives_its_server() {
    let scene = Scene::new();
    let (contents, sent) = (Arc::new(Mutex::new("one")), Arc::new(Mutex::new(Vec::new())));
    let (current, record) = (contents.clone(), sent.clone());
    let server = Server::http(move |asked| {
        let current = *current.lock().unwrap();
        if asked.header("if-none-match") == current {
            return Answer::new(304, "");
        }
        record.lock().unwrap().push(current);
        Answer::new(200, current).header("ETag", current)
    });
    let read =
        || std::fs::read_to_string(scene.download(&server.url, false, None).unwrap()).unwrap();
    assert_eq!([read(), read()], ["one", "one"]);
    *contents.lock().unwrap() = "two";
    assert_eq!(read(), "two");
    assert_eq!(*sent.lock().unwrap(), ["one", "two"]);
    server.go_down();
    assert_eq!(read(), "two");
    assert!(scene.log().contains("using cached version"));
}

#[test]
fn a_known_hash_is_checked_and_then_needs_no_network() {
    let scene = Scene::new();
    let archive = tar(&[(EntryType::Regular, "top/file", "contents")]);
    let hash = Hash::sha256(&archive);
    let server = Server::http(move |_| Answer::new(200, &*archive));
    let error = scene.download(&server.url, false, Some(Hash::sha256("other"))).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::HashMismatch);
    assert!(error.to_string().ends_with(&hash.to_nix32()), "{error}");

    let store = nix_exec_store::open(&scene.config).unwrap();
    let fetch = |url: &str| scene.fetcher().fetch(&*store, &Input::parse(url.as_bytes()).unwrap());
    let tree = fetch(&server.url).unwrap();
    let pinned = format!("{}?narHash={}", server.url, tree.nar_hash.to_sri());
    let connections = server.connections();
    assert_eq!(fetch(&pinned).unwrap(), tree);
    std::fs::remove_dir_all(scene.path("cache")).unwrap();
    scene.download(&server.url, false, Some(hash)).unwrap();
    assert_eq!(server.connections(), connections);

    server.go_down();
    assert_eq!(fetch(&pinned).unwrap().path, tree.path);
}
