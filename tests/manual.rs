//! Runs the examples in the README and in `docs/`, and follows their links.
//!
//! - A fenced block that begins with `{ args, lib }:`, or with a `#!` line that names nix-exec or
//!   nix-script, is run with empty input and must succeed. It lies among copies of `examples/`. If
//!   a `text` block directly follows it, it must print exactly that.
//! - Any other `nix` block, and one marked `nix no-run`, is only parsed.
//! - The README's `cargo run -- …` lines are run with the program under test.

use std::fs;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Home, NIX_EXEC, Run, checkout, path_with, text};

struct Page {
    path: PathBuf,
    blocks: Vec<Block>,
    /// The lines outside of its blocks.
    prose: Vec<String>,
}

struct Block {
    /// The page and the line.
    place: String,
    /// What follows the opening fence.
    label: String,
    code: String,
    /// Only blank lines part it from the block before.
    adjoins: bool,
}

impl Page {
    fn all() -> Vec<Self> {
        let docs = fs::read_dir(checkout("docs")).unwrap().map(|entry| entry.unwrap().path());
        let docs = docs.filter(|path| path.extension().is_some_and(|it| it == "md"));
        docs.chain(["README.md", "CHANGELOG.md"].map(checkout)).map(Self::read).collect()
    }

    fn read(path: PathBuf) -> Self {
        let source = fs::read_to_string(&path).unwrap();
        let (mut blocks, mut prose, mut adjoins) = (Vec::new(), Vec::new(), false);
        let mut lines = source.lines().zip(1..);
        while let Some((line, number)) = lines.next() {
            let Some((indent, label)) = line.split_once("```").filter(|it| it.0.trim().is_empty())
            else {
                adjoins &= line.trim().is_empty();
                prose.push(line.to_owned());
                continue;
            };
            let body = lines.by_ref().map(|it| it.0).take_while(|line| line.trim() != "```");
            let code = body.flat_map(|line| [line.strip_prefix(indent).unwrap_or(line), "\n"]);
            let place = format!("{}:{number}", path.display());
            blocks.push(Block { place, label: label.into(), code: code.collect(), adjoins });
            adjoins = true;
        }
        Self { path, blocks, prose }
    }

    /// Where its `[text](target)` links lead.
    fn links(&self) -> Vec<String> {
        let outside_code: String = self.prose.join("\n").split('`').step_by(2).collect();
        let targets = outside_code.split("](").skip(1).filter_map(|rest| rest.split_once(')'));
        targets.map(|(target, _)| target.to_owned()).collect()
    }

    /// The names that GitHub gives to its headings.
    fn anchors(&self) -> impl Iterator<Item = String> {
        self.prose.iter().filter(|line| line.starts_with('#')).map(|line| {
            let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            title.chars().filter(|&it| it.is_alphanumeric() || "-_".contains(it)).collect()
        })
    }
}

impl Block {
    /// The program that runs it, if it is a whole script and may be run.
    fn runner(&self) -> Option<&'static str> {
        match self.code.lines().next().unwrap_or_default() {
            _ if self.label.ends_with("no-run") => None,
            first if first.starts_with("{ args, lib }:") => Some("nix-exec"),
            first => {
                let words = first.strip_prefix("#!/usr/bin/env ")?;
                let named = |name: &&str| words.split(' ').any(|word| word == *name);
                ["nix-exec", "nix-script", "nix-script-bash"].into_iter().find(named)
            }
        }
    }
}

/// Runs a command as a new user who has a copy of `examples/`, and gives what it printed. Its
/// downloads go to a proxy that never answers, and there must be none; its `ssh` only fails.
fn run_offline(place: &str, command: impl FnOnce(&Home) -> Command) -> String {
    let home = Home::new();
    home.command("cp").arg("-R").arg(checkout("examples")).arg(".").succeeds();
    home.write(
        ".config/nix/nix.conf",
        "download-attempts = 1\nconnect-timeout = 1\nstalled-download-timeout = 1",
    );
    let ssh = home.path().join("bin/ssh");
    fs::create_dir(home.path().join("bin")).and_then(|()| symlink("/bin/false", ssh)).unwrap();
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    proxy.set_nonblocking(true).unwrap();
    let output = command(&home)
        .env("PATH", path_with(&[&home.path().join("bin"), Path::new(NIX_EXEC).parent().unwrap()]))
        .env("NIX_REMOTE", "embedded")
        .env("all_proxy", format!("http://{}", proxy.local_addr().unwrap()))
        .output()
        .unwrap();
    let was_offline = proxy.accept().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    assert!(was_offline, "{place} uses the network; mark it `no-run`");
    assert!(output.status.success(), "{place}: {}\n{}", output.status, text(&output.stderr));
    text(&output.stdout)
}

#[test]
fn whole_scripts_run_and_print_what_the_page_says() {
    let mut count = 0;
    for Page { blocks, .. } in Page::all() {
        for (index, block) in blocks.iter().enumerate() {
            let Some(runner) = block.runner() else { continue };
            let printed = run_offline(&block.place, |home| {
                let script = format!("examples/example.{}", block.label);
                home.write(&script, &block.code);
                let mut command = home.command(runner);
                command.arg(script);
                command
            });
            let next = blocks.get(index + 1);
            if let Some(expected) = next.filter(|next| next.adjoins && next.label == "text") {
                assert_eq!(printed, expected.code, "{}", block.place);
            }
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn all_other_nix_parses() {
    let home = Home::new();
    let blocks = Page::all().into_iter().flat_map(|page| page.blocks);
    let others: Vec<_> = blocks
        .filter(|block| block.label.split(' ').next() == Some("nix") && block.runner().is_none())
        .collect();
    assert!(!others.is_empty());
    for Block { place, code, .. } in others {
        // Under `with`, a fragment may use names that it does not define.
        let unused = format!("_: with {{ }}; ({code})");
        let output = home.tool("nix-instantiate").args(["--eval", "-E", &unused]).output().unwrap();
        assert!(output.status.success(), "{place}\n{}", text(&output.stderr));
    }
}

#[test]
fn the_readmes_commands_run() {
    let Page { blocks, .. } = Page::read(checkout("README.md"));
    let mut count = 0;
    for Block { place, code, .. } in &blocks {
        for arguments in code.lines().filter_map(|it| it.strip_prefix("cargo run -- ")) {
            let printed = run_offline(place, |home| {
                let mut shell = home.command("sh");
                shell.args(["-c", &format!("nix-exec {arguments}")]);
                shell
            });
            assert!(!printed.is_empty(), "{place}: {arguments}");
            count += 1;
        }
    }
    assert!(count > 0, "the README has no command to run");
}

#[test]
fn relative_links_lead_to_a_file_and_a_heading() {
    let (mut count, mut broken) = (0, Vec::new());
    for page in Page::all() {
        for link in page.links().into_iter().filter(|link| !link.contains(':')) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let target =
                if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            let has_anchor = |target| Page::read(target).anchors().any(|it| it == anchor);
            if !(target.exists() && (anchor.is_empty() || has_anchor(target))) {
                broken.push(format!("{}: {link}", page.path.display()));
            }
            count += 1;
        }
    }
    assert!(count > 0 && broken.is_empty(), "{broken:#?}");
}

/// An entry is a piece of code, on the page of its part of `lib`, that begins with the name.
#[test]
fn every_name_in_lib_has_its_entry() {
    let list = r#"let
        below = part: map (name: "${part} ${name}") (builtins.attrNames (lib.${part} or lib));
        isPart = name: builtins.isAttrs lib.${name};
        parts = builtins.partition isPart (builtins.attrNames lib);
      in io.print (strings.concatLines (map (name: " ${name}") parts.wrong ++ builtins.concatMap below parts.right))"#;
    let names = Home::new().script(list).succeeds();
    let entries = |page| {
        let prose = Page::read(checkout(page)).prose.join("\n");
        let first_word =
            |code: &str| code.split(' ').next().unwrap().trim_start_matches("lib.").to_owned();
        Vec::from_iter(prose.split('`').skip(1).step_by(2).map(first_word))
    };
    let (reference, helpers) = (entries("docs/lib.md"), entries("docs/helpers.md"));
    let is_missing = |line: &&str| {
        let (part, name) = line.split_once(' ').unwrap();
        let is_it = |entry: &String| *entry == name || *entry == format!("{part}.{name}");
        match part {
            "attrsets" | "lists" | "strings" | "time" => !helpers.iter().any(is_it),
            "" => !reference.iter().chain(&helpers).any(is_it),
            _ => !reference.iter().any(is_it),
        }
    };
    assert!(names.lines().count() > 150 && is_missing(&"io noSuchEffect"));
    assert_eq!(Vec::from_iter(names.lines().filter(is_missing)), [""; 0]);
}
