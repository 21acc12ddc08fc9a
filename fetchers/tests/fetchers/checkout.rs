//! `Fetcher::checkout`, the work of `lib.builtins.fetchgit`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix_exec_base::Result;
use nix_exec_fetchers::Checkout;

use crate::origin::{Answer, Asked, Repo, Server, listing};
use crate::{Scene, assert_fails};

impl Scene {
    fn checkout(&self, url: &str, rev: &str) -> Result<PathBuf> {
        let cache_dir = &self.path("checkouts");
        self.fetcher().checkout(Checkout { url: url.as_bytes(), rev, submodules: true, cache_dir })
    }

    fn version(&self, url: &str, rev: &str) -> String {
        fs::read_to_string(self.checkout(url, rev).unwrap().join("version")).unwrap()
    }

    /// `git daemon`, git's HTTP backend, and the same speaking only the first protocol.
    fn servers(&self) -> [Server; 3] {
        let (root, old_root) = (self.path(""), self.path(""));
        let old = move |asked: &Asked| {
            let mut asked = asked.clone();
            asked.headers.remove("git-protocol");
            asked.git_backend(&old_root)
        };
        let daemon = Server::git_daemon(&root);
        [daemon, Server::http(move |asked| asked.git_backend(&root)), Server::http(old)]
    }
}

#[test]
fn trees_equal_git_archive_over_every_transport() {
    let scene = Scene::new();
    let repo = Repo::sample(scene.path("repo"));
    let inner = repo.git(&["rev-parse", "HEAD"]);
    repo.write("version", "3").commit();
    repo.git(&["clone", "--bare", ".", "../bare.git"]);
    repo.write("version", "not committed");
    let servers = scene.servers();
    let mut urls =
        vec![repo.url().to_owned(), format!("file://{}", scene.path("bare.git").display())];
    urls.extend(servers.iter().map(|server| format!("{}/repo", server.url)));
    for rev in [&inner, "v1", "light", "side", "main", "HEAD", "refs/heads/side", &inner[..9]] {
        let expected = repo.archive_listing(rev);
        for url in &urls {
            assert_eq!(listing(&scene.checkout(url, rev).unwrap()), expected, "{rev} of {url}");
        }
    }
    for url in &urls {
        for rev in ["missing", "abcdef12", &"1".repeat(40)] {
            assert_fails(scene.checkout(url, rev), &format!("no commit, tag or branch '{rev}'"));
        }
    }
}

#[test]
fn a_checkout_is_read_only_and_named_after_its_repository() {
    let scene = Scene::new();
    let path = scene.checkout(Repo::sample(scene.path("name.git")).url(), "main").unwrap();
    assert_eq!(path.file_name().unwrap(), "name");
    for name in ["", "a", "version", "script"] {
        assert_eq!(path.join(name).metadata().unwrap().permissions().mode() & 0o222, 0, "{name}");
    }
}

#[test]
fn commits_and_tags_outlive_the_server_and_branches_are_looked_up_again() {
    let scene = Scene::new();
    let repo = Repo::sample(scene.path("repo"));
    let server = Server::git_daemon(&scene.path(""));
    let url = &format!("{}/repo", server.url);
    assert_eq!((scene.version(url, "main"), scene.version(url, "v1")), ("2".into(), "1".into()));
    let commit = repo.write("version", "3").commit();
    assert_eq!(scene.version(url, "main"), "3");
    repo.git(&["reset", "--hard", "v1"]);
    repo.git(&["branch", "--move", "main", "main/moved"]);
    assert_eq!(scene.version(url, "main/moved"), "1");
    assert_fails(scene.checkout(url, "main"), "no commit, tag or branch 'main'");

    server.go_down();
    let connections = server.connections();
    assert_eq!(scene.version(url, &commit), "3");
    assert_eq!(server.connections(), connections);
    assert_eq!(scene.version(url, "v1"), "1");
    assert!(scene.log().contains("using the cached tag 'v1'"));
    assert_fails(scene.checkout(url, "main/moved"), "fetching 'main/moved' of 'git://");
}

#[test]
fn repositories_of_one_name_are_kept_apart() {
    let scene = Scene::new();
    let server = Server::git_daemon(&scene.path(""));
    let commits = ["a", "b"].map(|owner| {
        let commit = Repo::init(scene.path(owner).join("lib")).write("version", owner).commit();
        assert_eq!(scene.version(&format!("{}/{owner}/lib", server.url), "main"), owner);
        commit
    });
    assert_fails(scene.checkout(&format!("{}/b/lib", server.url), &commits[0]), "no commit");
}

#[test]
fn submodules_are_recursive_pinned_and_may_be_relative() {
    let scene = Scene::new();
    let [top, middle, leaf] =
        ["top", "group/middle", "group/leaf"].map(|name| Repo::init(scene.path(name)));
    leaf.write("version", "pinned").commit();
    middle.add_submodule("../leaf", "leaf");
    top.add_submodule("../group/middle", "vendor/middle");
    leaf.write("version", "later").commit();
    let servers = scene.servers();
    let urls = servers.iter().map(|server| format!("{}/top", server.url));
    for url in urls.chain([top.url().to_owned()]) {
        let files = listing(&scene.checkout(&url, "main").unwrap());
        assert_eq!(files[Path::new("vendor/middle/leaf/version")], "pinned", "{url}");
        assert!(!files.keys().any(|path| path.ends_with(".git")));

        let cache_dir = &scene.path("checkouts");
        let request = Checkout { url: url.as_bytes(), rev: "main", submodules: false, cache_dir };
        assert_eq!(
            listing(&scene.fetcher().checkout(request).unwrap()),
            top.archive_listing("main")
        );
    }
    top.add_submodule(leaf.url(), "local");
    assert_fails(scene.checkout(&format!("{}/top", servers[0].url), "main"), "from this machine");
}

#[test]
fn malformed_trees_are_refused() {
    let scene = Scene::new();
    let repo = Repo::init(scene.path("repo"));
    let object = |kind: &str, contents: &[u8]| {
        repo.git_with_input(&["hash-object", "-w", "--literally", "--stdin", "-t", kind], contents)
    };
    let tree = |entries: &[(&str, &str)]| {
        let entry = |(mode_and_name, id): &(&str, &str)| {
            let id = gix::ObjectId::from_hex(id.as_bytes()).unwrap();
            [mode_and_name.as_bytes(), b"\0", id.as_bytes()].concat()
        };
        object("tree", &entries.iter().flat_map(entry).collect::<Vec<_>>())
    };
    let outside = scene.path("outside");
    fs::create_dir(&outside).unwrap();
    let blob = &object("blob", outside.to_str().unwrap().as_bytes());
    let folder = &tree(&[("100644 file", blob)]);
    for (entries, complaint) in [
        (vec![("40000 ..", &**folder)], "\"..\" is not allowed"),
        (vec![("40000 .git", folder)], "\".git\" is not allowed"),
        (vec![("40000 a", &tree(&[("40000 .GiT", folder)]))], "'a/.GiT'"),
        (vec![("120000 a", blob), ("100644 a/file", blob)], "\"a/file\" is not allowed"),
        (vec![("120000 a", blob), ("40000 a", folder)], "has 'a' twice"),
    ] {
        let commit = repo.git(&["commit-tree", "-m", "Bad", &tree(&entries)]);
        assert_fails(scene.checkout(repo.url(), &commit), complaint);
    }
    assert!(listing(&outside).is_empty());
    assert!(listing(&scene.path("checkouts")).keys().all(|path| !path.ends_with("repo")));
}

#[test]
fn a_url_or_rev_that_looks_like_an_option_is_data() {
    let scene = Scene::new();
    let repo = Repo::sample(scene.path("repo"));
    let server = Server::git_daemon(&scene.path(""));
    repo.git(&["update-ref", "refs/tags/--help", "light"]);
    assert_eq!(scene.version(repo.url(), "--help"), "1");
    assert_eq!(scene.version(&format!("{}/repo", server.url), "--help"), "1");
    assert_fails(scene.checkout("--version", "main"), "No such file");
    assert_fails(scene.checkout("ssh://-V/repo", "main"), "could be mistaken for");
    assert_fails(scene.checkout(&format!("{}/repo", server.url), "a:b"), "not a valid name");
}

#[test]
fn concurrent_fetches_agree_and_leftovers_of_a_killed_one_do_no_harm() {
    let scene = Scene::new();
    let repo = Repo::sample(scene.path("repo"));
    let server = Server::git_daemon(&scene.path(""));
    let (url, expected) = (&format!("{}/repo", server.url), repo.archive_listing("main"));
    let fetch = || assert_eq!(listing(&scene.checkout(url, "main").unwrap()), expected);
    std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(fetch))));

    let entry = scene.checkout(url, "main").unwrap().parent().unwrap().to_owned();
    fs::rename(&entry, entry.with_extension("partial")).unwrap();
    for mirror in fs::read_dir(scene.path("checkouts/v1/repos")).unwrap().flatten() {
        if mirror.path().is_dir() {
            fs::write(mirror.path().join("shallow.lock"), "").unwrap();
            fs::write(mirror.path().join("packed-refs.lock"), "").unwrap();
        }
    }
    fetch();
    assert_eq!(scene.version(url, "v1"), "1");
}

#[test]
fn http_follows_a_move_and_sends_the_login() {
    let scene = Scene::new();
    Repo::sample(scene.path("repo"));
    let root = scene.path("");
    let server = Server::http(move |asked| match asked.target.strip_prefix("/old") {
        Some(rest) if asked.method == "GET" => {
            Answer::new(301, "").header("Location", &format!("/repo{rest}"))
        }
        _ if asked.header("authorization") == "Basic bWU6c2VjcmV0" => asked.git_backend(&root),
        _ => Answer::new(403, ""),
    });
    let url = |password| format!("http://me:{password}@127.0.0.1:{}/old", server.port);
    assert_eq!(scene.version(&url("secret"), "main"), "2");
    let message = scene.checkout(&url("wrong"), "main").unwrap_err().to_string();
    assert!(message.contains("HTTP error 403") && !message.contains("wrong"), "{message}");
}

#[test]
fn a_long_fetch_shows_progress() {
    let scene = Scene::new();
    Repo::sample(scene.path("repo"));
    let root = scene.path("");
    let server = Server::http(move |asked| {
        std::thread::sleep(Duration::from_millis(200));
        asked.git_backend(&root)
    });
    scene.checkout(&format!("{}/repo", server.url), "main").unwrap();
    assert!(scene.log().contains(&format!("fetching '{}/repo'...", server.url)), "{}", scene.log());
}

#[test]
fn a_daemon_that_hangs_up_on_an_unknown_commit_is_understood_every_time() {
    let scene = Scene::new();
    Repo::init(scene.path("repo")).write("version", "1").commit();
    let server = Server::git_daemon(&scene.path(""));
    for _ in 0..40 {
        assert_fails(scene.checkout(&format!("{}/repo", server.url), &"1".repeat(40)), "no commit");
    }
}
