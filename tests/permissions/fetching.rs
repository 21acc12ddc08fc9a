//! A grant of a host holds for each redirect, and a repository leads nowhere else.

use super::{assert_refused, forcing, home, restricted};
use crate::fetch::origin::{Answer, Repo, Server};
use crate::support::{Run, assert_contains};

fn grant(server: &Server) -> String {
    format!("net=127.0.0.1:{}", server.port)
}

#[test]
fn a_redirect_needs_its_own_grant_even_if_its_answer_is_cached() {
    let (home, far) = (home(), Server::http(|_| Answer::new(200, "far")));
    let target = far.url.clone();
    let near = Server::http(move |asked| {
        Answer::new(302, "").header("Location", &format!("{target}{}", asked.target))
    });
    let url = format!("\"{}/a\"", near.url);
    let (http, fetchurl) =
        (format!("io.http {{ url = {url}; }}"), forcing(&format!("builtins.fetchurl {url}")));
    for io in [&http, &fetchurl] {
        restricted(&home, &[&grant(&near), &grant(&far)], io).succeeds();
    }
    let connections = far.connections();
    for io in [
        http,
        fetchurl,
        forcing(&format!("fetchGit {url}")),
        format!("lib.builtins.fetchgit {{ url = {url}; rev = \"a\"; }}"),
    ] {
        assert_refused(&home, &[], &io, &grant(&near));
        assert_refused(&home, &[&grant(&near)], &io, &grant(&far));
    }
    assert_eq!(far.connections(), connections);
}

#[test]
fn a_checkout_may_be_read_and_its_submodules_need_their_own_grants() {
    let home = home();
    let inner = Repo::init(home.path().join("served/inner"));
    inner.write("file", "inner").commit();
    let [one, other] = [(); 2].map(|()| Server::git_daemon(&home.path().join("served")));
    let outer = Repo::init(home.path().join("served/outer"));
    outer.add_submodule(&format!("{}/inner", other.url), "sub");
    let rev = outer.git(&["rev-parse", "HEAD"]);
    let io = format!(
        r#"bind (lib.builtins.fetchgit {{ url = "{}/outer"; rev = "{}"; }}) (it: io.print (builtins.readFile (it + "/sub/file")))"#,
        one.url,
        rev.trim()
    );
    assert_refused(&home, &[&grant(&one)], &io, &grant(&other));
    assert_eq!(restricted(&home, &["net=127.0.0.1"], &io).succeeds(), "inner");
    assert_refused(&home, &[], &io, &grant(&one));
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_repository_cannot_borrow_from_one_that_is_not_granted() {
    let home = home();
    let closed = Repo::init(home.path().join("closed/repo"));
    let rev = closed.write("file", "secret").commit();
    Repo::init(home.path().join("open/borrows"));
    home.write(
        "open/borrows/.git/objects/info/alternates",
        format!("{}/.git/objects\n", closed.path.display()),
    );
    home.write("open/points/.git", format!("gitdir: {}/.git\n", closed.path.display()));
    let objects = Repo::init(home.path().join("open/links")).path.join(".git/objects");
    std::fs::remove_dir_all(&objects).unwrap();
    std::os::unix::fs::symlink(closed.path.join(".git/objects"), objects).unwrap();
    for name in ["borrows", "points", "links"] {
        let io = format!(
            r#"io.print (builtins.readFile "${{fetchGit {{ url = ../open/{name}; rev = "{rev}"; }}}}/file")"#
        );
        assert_eq!(restricted(&home, &["read=open,closed"], &io).succeeds(), "secret");
        assert_refused(&home, &["read=open"], &io, "read=~/closed/repo/.git");
    }
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_tracked_folder_that_has_become_a_link_is_not_followed() {
    let home = home();
    let repo = Repo::init(home.path().join("open/repo"));
    repo.write("sub/file", "open").commit();
    std::fs::remove_dir_all(repo.path.join("sub")).unwrap();
    std::os::unix::fs::symlink(home.path().join("closed"), repo.path.join("sub")).unwrap();
    let io = r#"io.print (builtins.readFile "${fetchGit ../open/repo}/sub/file")"#;
    assert_contains(&restricted(&home, &["read=open"], io).fails_with(1), "error");
}

#[test]
fn local_files_are_fetched_where_they_are_granted() {
    let io = r#"io.print (builtins.readFile (builtins.fetchurl "file://${toString home}/open/file")
        + builtins.readFile "${builtins.fetchTree "path:${toString home}/open"}/file")"#;
    assert_eq!(restricted(&home(), &["read=open"], io).succeeds(), "openopen");
}

#[test]
#[cfg_attr(not(has = "Landlock"), ignore = "needs Landlock")]
fn a_working_tree_is_read_with_the_users_settings_as_it_is_without_a_restriction() {
    let home = home();
    let repo = Repo::init(home.path().join("open/repo"));
    repo.write("text", "a\n").write("hidden", "").commit();
    repo.write("text", "a\r\n");
    // Without a size in the index, the file is compared through its line ends.
    repo.git(&["read-tree", "HEAD"]);
    home.write(".gitconfig", "[core]\nautocrlf = true\nattributesFile = ~/rules\n");
    home.write("rules", "hidden export-ignore\n");
    let io = r#"let tree = fetchGit ../open/repo; in io.print "${tree.rev} ${toString (builtins.attrNames (builtins.readDir tree))}""#;
    let confined = restricted(&home, &["read=open"], io).succeeds();
    assert!(confined.ends_with(" text"), "{confined}");
    assert_eq!(confined, home.nix_exec().arg("app/main.nix").succeeds());
}
