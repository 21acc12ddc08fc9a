//! The fetching builtins give what the reference gives: the same paths and attributes, or an error.

mod archives;
mod repositories;

use std::fs;
use std::process::Command;

use super::origin::{Answer, Repo, Server, make_certificate, run};
use crate::support::Home;
use crate::support::answers::{Outcome, agree, agree_masked, ask, outcome, without_hashes};

/// The feature comes first: without it, Nix ignores the line that turns off its global registry.
const SETTINGS: &str = "experimental-features = flakes\nflake-registry =\nsubstituters =\n\
                        build-users-group =\ntarball-ttl = 0";

/// Evaluates with both programs, each in a store of its own.
struct Pair {
    home: Home,
    options: Vec<String>,
    mask: fn(&str) -> String,
}

impl Pair {
    fn new() -> Self {
        Self { home: Home::new(), options: Vec::new(), mask: str::to_owned }
    }

    fn outcome(&self, mut command: Command, store: &str, expression: &str) -> Outcome {
        command.arg("--store").arg(self.home.path().join(store)).args(&self.options);
        // A zip's times are local.
        command.env("NIX_CONFIG", SETTINGS).env("TZ", "UTC");
        outcome(command.args(["--eval", "--strict", "-E", expression]).output().unwrap())
    }

    fn ours(&self, expression: &str) -> Outcome {
        self.outcome(self.home.tool("nix-instantiate"), "ours", expression)
    }

    fn theirs(&self, expression: &str) -> Outcome {
        // The reference's cache mixes up a commit and its working tree, so it starts empty each time.
        let cache = tempfile::tempdir().unwrap();
        let mut reference = self.home.reference("nix-instantiate");
        reference.env("XDG_CACHE_HOME", cache.path());
        self.outcome(reference, "theirs", expression)
    }

    /// Gives the values, with a line for each set.
    #[track_caller]
    fn agree(&self, expressions: &[String]) -> String {
        let question = format!("({})", expressions.join(") ("));
        let list = format!("with builtins; [ {question} ]");
        let lines = |list: String| list.replace("} ", "}\n");
        let theirs = ask(|| self.theirs(&list).map(lines));
        agree_masked(&question, self.ours(&list).map(lines), theirs, self.mask).unwrap()
    }

    #[track_caller]
    fn both_refuse(&self, question: &str, phrase: &str) {
        let expression = format!("with builtins; {question}");
        let agreed = agree(question, self.ours(&expression), ask(|| self.theirs(&expression)));
        for message in agreed.expect_err(question) {
            assert!(message.contains(phrase), "expected {phrase:?} from {question}:\n{message}");
        }
    }
}

const WRONG_HASH: &str = "sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=";

#[test]
fn flake_references() {
    let (pair, rev) = (Pair::new(), "0123456789abcdef0123456789abcdef01234567");
    let references = format!(
        "nixpkgs nixpkgs/24.11 nixpkgs/{rev} nixpkgs/branch/{rev} flake:nixpkgs?dir=lib&ref=x \
         /a/b /a/../b/?dir=c /é%20 path:./a path:/a%20b?lastModified=1&revCount=2&rev=x&narHash=y \
         github:a/b github:a/b/c/d?dir=e/f github:a/b/{rev}?host=git.test github:a/b?ref=c&other=1 \
         github:a/b?rev={rev}&narHash={WRONG_HASH} gitlab:a%2Fb/c sourcehut:~a/b/c \
         git://h.test/a git+https://me@h.test:8/a.git?ref=refs/heads/b&rev={rev}&x=y%26z \
         git+ssh://git@h.test/a?shallow=1&submodules=0&allRefs=1&exportIgnore=1 git+file:///a%20b \
         git+file:./a git+http://[::1]:80/a?lastModified=3 hg+https://h.test/a?ref=b \
         https://h.test/a.tar.gz?b=2&a=1&a=3&name=n https://h.test/a?revCount=1&lastModified=x&rev=y \
         file+https://h.test/a.tar.gz tarball+file:///a?narHash={WRONG_HASH} file:///a file:"
    );
    let check =
        |text| format!("let set = parseFlakeRef \"{text}\"; in [ (flakeRefToString set) set ]");
    pair.agree(&references.split(' ').map(check).collect::<Vec<_>>());
    pair.agree(&["flakeRefToString { type = \"git\"; url = \"git@h.test:a/b\"; }".into()]);
    for text in [
        "",
        "./a",
        "a/b/c/d",
        "a#b",
        "github:a",
        "github:a/b/c?ref=d",
        "github:a/b?rev=c",
        "path://h/a",
        "/a?b=c",
        "other:a",
        "git+file://h/a",
        "git://h/a?ref=a..b",
        "http://h/a b",
    ] {
        pair.both_refuse(&format!("parseFlakeRef \"{text}\""), "error");
    }
    for (set, phrase) in [
        ("", "'type' attribute"),
        ("type = \"github\"; owner = \"a\";", "'repo' is missing"),
        ("type = \"path\"; path = \"/a\"; ref = \"b\";", "not supported by scheme 'path'"),
        ("type = \"git\"; url = \"/a\"; shallow = 1;", "not a Boolean"),
    ] {
        pair.both_refuse(&format!("flakeRefToString {{ {set} }}"), phrase);
    }
}

#[test]
fn commits() {
    let pair = Pair::new();
    let [repo, inner] = ["repo", "inner"].map(|name| Repo::sample(pair.home.path().join(name)));
    let old = repo.git(&["rev-parse", "HEAD"]);
    repo.git(&["switch", "--create", "topic", "side"]);
    repo.add_submodule("../inner", "a/inner");
    repo.git(&["switch", "main"]);
    repo.git(&["merge", "topic"]);
    repo.git(&["submodule", "update"]);
    inner.write("version", "later").commit();
    repo.git(&["clone", "--bare", ".", "../bare"]);
    repo.git(&["clone", "--depth=1", "--no-local", ".", "../shallow"]);
    let root = pair.home.path().to_owned();
    let daemon = Server::git_daemon(&root);
    let http = Server::http(move |asked| asked.git_backend(&root));

    let bare = format!("file://{}/bare", pair.home.path().display());
    for url in
        [repo.url().into(), bare, format!("{}/repo", daemon.url), format!("{}/repo", http.url)]
    {
        pair.agree(&[
            format!("fetchGit \"{url}\""),
            format!("fetchTree {{ type = \"git\"; url = \"{url}\"; }}"),
            format!("fetchGit {{ url = \"{url}\"; name = \"n\"; exportIgnore = false; }}"),
        ]);
        let mut expressions = Vec::new();
        for more in [
            "ref = \"side\";",
            "ref = \"refs/tags/v1\";",
            "ref = \"refs/tags/light\";",
            &format!("rev = \"{old}\";"),
            "ref = \"main\"; submodules = true;",
            "ref = \"main\"; shallow = true;",
        ] {
            // The reference garbles a relative URL that follows `file://`.
            if url.starts_with("file:") && more.contains("submodules") {
                continue;
            }
            expressions.push(format!("fetchGit {{ url = \"{url}\"; {more} }}"));
            expressions.push(format!("fetchTree {{ type = \"git\"; url = \"{url}\"; {more} }}"));
        }
        pair.agree(&expressions);
    }
    pair.agree(&[
        format!("fetchTree \"git+file://{}?ref=side\"", repo.url()),
        "fetchGit { url = ./shallow; ref = \"main\"; shallow = true; }".into(),
    ]);
    pair.agree(&["fetchGit ./shallow".into()]);
    for (more, phrase) in [
        (&*format!("narHash = \"{WRONG_HASH}\";"), "NAR hash mismatch"),
        ("revCount = 99;", "'revCount' attribute mismatch"),
        ("lastModified = 1;", "'lastModified' attribute mismatch"),
        ("ref = \"a b\";", "invalid Git branch/tag name"),
        ("ref = \"missing\";", "missing"),
        ("colour = 1;", "not supported by scheme 'git'"),
        ("submodules = true; exportIgnore = true;", "not supported together"),
    ] {
        pair.both_refuse(&format!("fetchGit {{ url = ./repo; {more} }}"), phrase);
    }
    pair.both_refuse(
        "fetchGit { url = ./shallow; ref = \"main\"; }",
        "is a shallow Git repository",
    );
}

#[test]
fn working_trees() {
    let mut pair = Pair::new();
    let agree = || {
        let expressions = [
            "fetchGit ./repo",
            "fetchGit { url = ./repo; submodules = true; }",
            "fetchTree { type = \"git\"; url = ./repo; }",
        ];
        expressions.into_iter().for_each(|expression| _ = pair.agree(&[expression.into()]));
    };
    let repo = Repo::init(pair.home.path().join("repo"));
    agree();
    repo.write("first", "").git(&["add", "first"]);
    agree();
    let repo = Repo::sample(repo.path);
    Repo::sample(pair.home.path().join("inner"));
    repo.add_submodule("../inner", "inner");
    for change in [
        "rm id run.bat; git checkout .; touch untracked version id run.bat",
        "echo 3 >version",
        "chmod -x script",
        "rm -r a/b",
        "git rm --cached empty",
        "echo new >new; git add --intent-to-add new",
        "ln -sfn a link",
        "echo 3 >inner/version",
    ] {
        run(Command::new("sh").args(["-c", change]).current_dir(&repo.path), b"");
        agree();
        repo.git(&["reset", "--hard"]);
    }
    repo.write("version", "4");
    pair.options = ["--option", "allow-dirty", "false"].map(String::from).into();
    pair.both_refuse("fetchGit ./repo", "is dirty");
}

#[test]
fn downloads_and_paths() {
    let mut pair = Pair::new();
    let repo = Repo::sample(pair.home.path().join("repo"));
    // The reference cannot read a zip with a name that is not ASCII.
    repo.git(&["mv", "a/b/deep é.txt", "a/b/deep"]);
    repo.commit();
    for format in ["tar", "tar.gz", "zip"] {
        pair.home.write(format!("top.{format}"), repo.archive(format, "main"));
    }
    let script = "cd repo; ln version hard; tar --format=pax -cf ../many.tar a hard version; \
                  tar -cf ../one.tar script; tar -cf ../dot.tar -C a .";
    run(pair.home.command("sh").args(["-ec", script]), b"");
    let root = pair.home.path().to_owned();
    let link =
        format!("<https://h.test/v1.tar.gz?rev={}&revCount=7>; rel=\"immutable\"", "1".repeat(40));
    let server = Server::http(move |asked| match &asked.target[1..] {
        "latest" => Answer::new(302, "").header("Location", "top.tar.gz").header("Link", &link),
        name => {
            fs::read(root.join(name)).map_or(Answer::new(404, ""), |file| Answer::new(200, file))
        }
    });

    let mut expressions = Vec::new();
    let names = ["top.tar", "top.tar.gz", "top.zip", "many.tar", "one.tar", "dot.tar", "latest"];
    let urls = names.map(|name| format!("{}/{name}", server.url));
    for url in urls.iter().chain([&format!("file://{}/top.zip", pair.home.path().display())]) {
        expressions.extend([
            format!("let path = fetchurl \"{url}\"; in {{ inherit path; c = attrNames (getContext path); }}"),
            format!("{{ path = fetchTarball \"{url}\"; }}"),
            format!("{{ path = fetchTarball {{ url = \"{url}\"; name = \"n\"; }}; }}"),
            format!("fetchTree \"{url}\""),
            format!("fetchTree {{ type = \"file\"; url = \"{url}\"; }}"),
        ]);
    }
    expressions.extend([
        format!("fetchTree \"{}?lastModified=5&revCount=6\"", urls[0]),
        "fetchTree { type = \"path\"; path = ./repo/a; }".into(),
        "fetchTree { type = \"path\"; path = ./repo/script; lastModified = 5; revCount = 6; }"
            .into(),
        "{ text = readFile <top/version>; }".into(),
    ]);
    pair.options = vec![
        "-I".into(),
        format!("top={}/missing", server.url),
        "-I".into(),
        format!("top={}", urls[1]),
    ];
    let file = format!("{}/repo/version", server.url);
    pair.agree(&[format!("fetchurl \"{file}\""), format!("fetchTree \"file+{file}\"")]);
    // An archive's own bytes depend on the version of git and of tar; its tree does not.
    pair.mask = |sets| {
        let is_file = |set: &str| set.contains("{ c = ") || set.starts_with("{ narHash");
        let mask = |set: &str| if is_file(set) { without_hashes(set) } else { set.to_owned() };
        sets.split_inclusive('\n').map(mask).collect()
    };
    pair.agree(&expressions);
    for function in ["fetchurl", "fetchTarball"] {
        let wrong = format!("{function} {{ url = \"{}\"; sha256 = \"{WRONG_HASH}\"; }}", urls[0]);
        pair.both_refuse(&wrong, "hash mismatch in file downloaded from");
        pair.both_refuse(&format!("{function} \"{}/missing\"", server.url), "HTTP error 404");
    }
    pair.both_refuse("fetchTree \"path:./repo\"", "relative path");
}

#[test]
fn registry_names() {
    let mut pair = Pair::new();
    let repo = Repo::sample(pair.home.path().join("repo"));
    let entry = |id: &str, exact: bool, to: &str| {
        format!(
            r#"{{ "from": {{ "type": "indirect", "id": "{id}" }}, "exact": {exact}, "to": {{ {to} }} }}"#
        )
    };
    let entries = [
        entry(
            "git",
            false,
            &format!(r#""type": "git", "url": "file://{}", "ref": "main""#, repo.url()),
        ),
        entry(
            "pinned",
            true,
            &format!(r#""type": "path", "path": "{}/a", "lastModified": 7"#, repo.url()),
        ),
        entry("alias", false, r#""type": "indirect", "id": "git""#),
        entry("loop", false, r#""type": "indirect", "id": "loop""#),
    ];
    let registry = format!(r#"{{ "version": 2, "flakes": [ {} ] }}"#, entries.join(","));
    pair.home.write(".config/nix/registry.json", registry);
    pair.options = ["-I", "tool=flake:pinned"].map(String::from).into();
    let fetch = |name| format!("fetchTree \"flake:{name}\"");
    pair.agree(&["git", "pinned", "alias/side"].map(fetch));
    pair.agree(&["readDir <tool>".into()]);
    pair.both_refuse(&fetch("pinned/side"), "cannot find flake 'flake:pinned/side'");
    pair.both_refuse(&fetch("loop"), "cycle detected");
}

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn forges() {
    let mut pair = Pair::new();
    let repo = Repo::sample(pair.home.path().join("repo"));
    let (rev, archive) = (repo.git(&["rev-parse", "main"]), repo.archive("tar.gz", "main"));
    let (github, gitlab) = ("/api/v3/repos/a/b", "/api/v4/projects/a%2Fb/repository");
    let commit = format!(r#"{{"sha":"{rev}","commit":{{"tree":{{"sha":"{rev}"}}}}}}"#);
    let pages: Vec<(String, Vec<u8>)> = vec![
        (format!("{github}/commits/HEAD"), commit.into()),
        (format!("{github}/tarball/{rev}"), archive.clone()),
        (format!("{gitlab}/commits?ref_name=HEAD"), format!(r#"[{{"id":"{rev}"}}]"#).into()),
        (format!("{gitlab}/archive.tar.gz?sha={rev}"), archive.clone()),
        ("/a/b/HEAD".into(), "ref: refs/heads/main\n".into()),
        ("/a/b/info/refs".into(), format!("{rev}\trefs/heads/main\n").into()),
        (format!("/a/b/archive/{rev}.tar.gz"), archive),
    ];
    let certificate = make_certificate(pair.home.path());
    let server = Server::https(&certificate, move |asked| {
        let known = asked.header("authorization").ends_with(" PAT:secret")
            || asked.header("private-token") == "secret";
        let page = pages.iter().find(|(path, _)| known && *path == asked.target);
        page.map_or(Answer::new(404, ""), |(_, body)| Answer::new(200, &**body))
    });
    let host = format!("127.0.0.1:{}", server.port);
    let (token, trusted) = (format!("{host}=PAT:secret"), certificate.to_str().unwrap());
    pair.options = ["--option", "access-tokens", &token, "--option", "ssl-cert-file", trusted]
        .map(String::from)
        .into();
    let fetch = |kind| {
        format!(
            "fetchTree {{ type = \"{kind}\"; owner = \"a\"; repo = \"b\"; host = \"{host}\"; }}"
        )
    };
    pair.agree(&["github", "gitlab", "sourcehut"].map(fetch));
}
