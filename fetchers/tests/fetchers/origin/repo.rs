//! Repositories made by the `git` program.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Runs a command that must succeed, and yields its output.
pub fn run(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Every entry below `root`, with its kind and contents.
pub fn listing(root: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let metadata = path.symlink_metadata().unwrap();
            let description = if metadata.is_symlink() {
                format!("-> {:?}", path.read_link().unwrap())
            } else if metadata.is_dir() {
                folders.push(path.clone());
                "folder".into()
            } else {
                let mark = if metadata.permissions().mode() & 0o100 != 0 { "+x " } else { "" };
                format!("{mark}{}", fs::read(&path).unwrap().escape_ascii())
            };
            found.insert(path.strip_prefix(root).unwrap().to_owned(), description);
        }
    }
    found
}

pub struct Repo {
    pub path: PathBuf,
}

impl Repo {
    pub fn init(path: PathBuf) -> Self {
        fs::create_dir_all(&path).unwrap();
        let repo = Self { path };
        repo.git(&["init", "--initial-branch=main"]);
        repo
    }

    /// Two commits with every kind of entry and attribute. The first has the tags `light` and
    /// `v1` (annotated) and the branch `side`.
    pub fn sample(path: PathBuf) -> Self {
        let repo = Self::init(path);
        let attributes = "secret export-ignore\nprivate/ export-ignore\n*.bat text eol=crlf\n\
                          stamp export-subst\nid ident\n";
        repo.write(".gitattributes", attributes).write("version", "1").write("empty", "");
        repo.write("a/b/deep é.txt", "deep\n").write("a.b", "sorts between a and a/ in git");
        repo.write("a/.gitattributes", "/local export-ignore\nsecret -export-ignore\n");
        for name in ["secret", "private/file", "a/local", "a/b/local", "a/secret"] {
            repo.write(name, "maybe exported");
        }
        repo.write("run.bat", "one\ntwo\n").write("id", "$Id$\n");
        repo.write(
            "stamp",
            "$Format:%H %h %T %an <%ae> %ct %cI %ci %ad %cD %cs %s 100%%%n$ $Format:",
        );
        repo.write("script", "#!/bin/sh\n");
        fs::set_permissions(repo.path.join("script"), fs::Permissions::from_mode(0o755)).unwrap();
        std::os::unix::fs::symlink("a/b", repo.path.join("link")).unwrap();
        std::os::unix::fs::symlink("/nowhere", repo.path.join("dangling")).unwrap();
        repo.commit();
        repo.git(&["tag", "light"]);
        repo.git(&["tag", "--annotate", "--message=First", "v1"]);
        repo.git(&["branch", "side"]);
        repo.write("version", "2").commit();
        repo
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new("git");
        command.current_dir(&self.path).env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("GIT_CONFIG_NOSYSTEM", "1").args(["-c", "protocol.file.allow=always"]);
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "Test");
            command.env(format!("GIT_{role}_EMAIL"), "test@example.org");
            command.env(format!("GIT_{role}_DATE"), "1699000000 +0100");
        }
        command
    }

    pub fn git(&self, args: &[&str]) -> String {
        self.git_with_input(args, b"")
    }

    pub fn git_with_input(&self, args: &[&str], input: &[u8]) -> String {
        String::from_utf8(run(self.command().args(args), input)).unwrap().trim().to_owned()
    }

    pub fn write(&self, name: &str, contents: &str) -> &Self {
        let path = self.path.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    /// Commits everything, and yields the commit's name.
    pub fn commit(&self) -> String {
        self.git(&["add", "--all"]);
        self.git(&["commit", "--message=A commit"]);
        self.git(&["rev-parse", "HEAD"])
    }

    /// Commits `url`, as it is now, as a submodule.
    pub fn add_submodule(&self, url: &str, path: &str) -> String {
        self.git(&["submodule", "add", url, path]);
        self.commit()
    }

    pub fn archive(&self, format: &str, rev: &str) -> Vec<u8> {
        run(self.command().args(["archive", "--prefix=top/", "--format", format, rev]), b"")
    }

    /// The [`listing`] of what `git archive` gives.
    pub fn archive_listing(&self, rev: &str) -> BTreeMap<PathBuf, String> {
        let folder = tempfile::tempdir().unwrap();
        run(Command::new("tar").arg("-x").current_dir(&folder), &self.archive("tar", rev));
        listing(&folder.path().join("top"))
    }

    pub fn url(&self) -> &str {
        self.path.to_str().unwrap()
    }
}
