//! Repositories as people have them: git's flags and settings, and formats that cannot be read.

use super::{Pair, Server, run};
use crate::support::assert_contains;

const SUBMODULE: &str = "git clone . ../inner; git submodule add ../inner s; git commit -m s";

impl Pair {
    /// Makes `./repo` with `init`'s options, commits three files, and runs `change` there.
    fn with_repository(init: &str, change: &str) -> Self {
        let pair = Self::new();
        pair.home.write(
            ".gitconfig",
            "[user]\nname = Test\nemail = test@example.org\n[protocol.file]\nallow = always\n",
        );
        pair.shell(&format!(
            "git init -b main {init} repo; cd repo; mkdir d; echo one >f; echo two >d/g; ln -s f l
             git add .; git commit -m one; {change}"
        ));
        pair
    }

    fn shell(&self, script: &str) {
        let dates =
            ["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"].map(|name| (name, "1699000000 +0100"));
        run(self.home.command("bash").envs(dates).args(["-ec", script]), b"");
    }
}

#[test]
fn a_working_tree_is_as_clean_as_for_the_reference() {
    let fetch = "builtins.fetchGit { url = ./repo; submodules = true; }";
    for (clean, change) in [
        (true, "git update-index --assume-unchanged f; echo local >f"),
        (true, "git update-index --assume-unchanged f; rm f"),
        (true, "git update-index --skip-worktree f; echo local >f"),
        (true, "git config core.fileMode false; chmod +x f"),
        (true, "git config core.symlinks false; rm l; git checkout l"),
        (true, "git config --global core.autocrlf true; rm f; git checkout f; touch -d 0 f"),
        (
            true,
            "mkdir -p ~/.config/git; echo 'f eol=crlf' >~/.config/git/attributes
             rm f; git checkout f; touch -d 0 f",
        ),
        (true, "git clone . undeclared; git add undeclared; git commit -m link"),
        (true, &format!("{SUBMODULE}; git -C s commit --allow-empty -m moved")),
        (false, r"git config core.autocrlf true; printf 'one\r\n' >f"),
        (false, "git sparse-checkout set other"),
        (false, "rm f; mkdir f; touch f/new"),
    ] {
        let fetched = Pair::with_repository("", change).agree(&[fetch.into()]);
        assert_eq!(!fetched.contains("dirtyRev"), clean, "{change}");
    }
}

#[test]
fn export_ignore_comes_from_the_index_the_repository_and_the_user() {
    let start = "echo 'g export-ignore' >d/.gitattributes; git add .; git commit -m two";
    let pair = Pair::with_repository("", start);
    for change in [
        "mkdir -p ~/.config/git; echo 'l export-ignore' >~/.config/git/attributes",
        "echo 'g -export-ignore' >.git/info/attributes",
        "rm .git/info/attributes d/.gitattributes",
        "echo 'g -export-ignore' >d/.gitattributes",
        "git add .",
    ] {
        pair.shell(&format!("cd repo; {change}"));
        pair.agree(&["fetchGit ./repo".into()]);
    }
}

#[test]
fn a_clean_tree_is_read_again_when_its_files_change() {
    let pair = Pair::with_repository("", "git update-index --assume-unchanged f");
    for text in ["two", "six"] {
        pair.home.write("repo/f", text);
        let read = pair.ours("builtins.readFile \"${builtins.fetchGit ./repo}/f\"");
        assert_eq!(read.unwrap(), format!("\"{text}\"\n"));
    }
}

#[test]
fn a_repository_that_cannot_be_read_says_why() {
    let extension = "git config core.repositoryFormatVersion 1; git config extensions";
    let partial = "git config uploadpack.allowFilter true; mv ../repo ../origin
                   git clone --filter=blob:none --no-checkout file://$HOME/origin ../repo";
    let deep = |depth| {
        let name = format!("{}f", "123456789/".repeat(depth));
        format!("git update-index --add --cacheinfo 100644,$(git rev-parse :f),{name}")
    };
    for (change, attributes, cause) in [
        (&*format!("{extension}.refStorage reftable"), "", "reftable format"),
        (&format!("{extension}.refStorage reftable"), "ref = \"main\";", "reftable format"),
        (&format!("{extension}.novel true"), "", "extensions.novel is not supported"),
        (&format!("{extension}.objectFormat sha256"), "", "sha256"),
        (partial, "ref = \"main\";", "partial clone"),
        ("git config core.worktree $HOME", "", "core.worktree"),
        (&format!("{SUBMODULE}; git submodule deinit s"), "submodules = true;", "not checked out"),
        (&deep(409), "", "File name too long"),
        (&deep(421), "", "4095 bytes or more"),
    ] {
        let fetch = format!("builtins.fetchGit {{ url = ./repo; {attributes} }}");
        assert_contains(&Pair::with_repository("", change).ours(&fetch).unwrap_err(), cause);
    }
}

#[test]
fn a_remote_sha256_repository_says_why() {
    let pair = Pair::with_repository("--object-format=sha256", "");
    let server = Server::git_daemon(pair.home.path());
    let error = pair.ours(&format!("builtins.fetchGit \"{}/repo\"", server.url)).unwrap_err();
    assert_contains(&error, "SHA-256");
}

#[test]
fn a_path_that_a_diverted_store_lacks_is_the_hosts() {
    let pair = Pair::new();
    let file = pair.home.write(format!("host/{}-source/file", "a".repeat(32)), "text");
    let store = format!("local?store={0}/host&root={0}/root", pair.home.path().display());
    let source = file.parent().unwrap().display();
    let expression =
        format!("builtins.readFile (builtins.fetchTree \"path:{source}\" + \"/file\")");
    let mut command = pair.home.tool("nix-instantiate");
    command.args(["--store", &store, "--extra-experimental-features", "flakes"]);
    assert_eq!(run(command.args(["--eval", "-E", &expression]), b""), b"\"text\"\n");
}
