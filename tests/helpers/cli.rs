//! `lib.cli`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::support::{Home, Run, assert_contains, checkout, text};

fn tool(home: &Home, line: &str) -> Command {
    let mut command = home.nix_exec();
    command.arg(checkout("tests/helpers/tool.nix")).args(line.split_whitespace());
    command
}

#[test]
fn it_reads_the_usual_forms() {
    let home = Home::new();
    for (line, expected) in [
        ("build", "build"),
        ("build a --output=x=y b", "build output=x=y <a> <b>"),
        ("build --output= a", "build output= <a>"),
        ("build -vqox", "build output=x quiet=1 verbose=1"),
        ("build -vo x -j=4", "build jobs=4 output=x verbose=1"),
        ("-v build --quiet", "build quiet=1 verbose=1"),
        ("build -o a -o b", "build output=b"),
        ("build -Ia --include b -I a", "build include=[a b a]"),
        ("build -o --help", "build output=--help"),
        ("build -o -- a", "build output=-- <a>"),
        ("build -j -3 -4 -0.5 -", "build jobs=-3 <-4> <-0.5> <->"),
        ("build -j 007", "build jobs=7"),
        ("build a -- -v -- --help", "build <a> <-v> <--> <--help>"),
        ("-- build -v", "build <-v>"),
        ("build build help", "build <build> <help>"),
        ("-v build --no-verbose", "build"),
        ("remote -v add -h x", "add check=1 host=x port=22 tags=[new] verbose=1"),
        ("remote add --host x --no-check --tags a --port 1", "add host=x port=1 tags=[a]"),
    ] {
        assert_eq!(tool(&home, line).succeeds(), expected, "{line}");
    }
    assert_eq!(
        tool(&home, "build").args(["", "-o", "", "a\nb"]).succeeds(),
        "build output= <> <a\nb>"
    );
}

#[test]
fn a_mistake_is_on_standard_error_with_status_2() {
    let home = Home::new();
    for (line, path, mistake) in [
        ("", "tool", "a command is needed: build, remote"),
        ("remote", "tool remote", "a command is needed: add"),
        ("biuld", "tool", "unknown command 'biuld'; did you mean 'build'?"),
        ("clean", "tool", "unknown command 'clean'"),
        ("--verbos build", "tool", "unknown option '--verbos'; did you mean '--verbose'?"),
        ("build --out=x", "tool build", "unknown option '--out'; did you mean '--output'?"),
        ("-o x build", "tool", "unknown option '-o'"),
        ("build -vx", "tool build", "unknown option '-x' in '-vx'"),
        ("-verbose", "tool", "unknown option '-e' in '-verbose'; did you mean '--verbose'?"),
        ("-é", "tool", "unknown option '-é'"),
        ("build --=x", "tool build", "unknown option '--'"),
        ("build -o", "tool build", "'-o' needs a value"),
        ("build --jobs 1.5", "tool build", "'--jobs' needs an integer, not '1.5'"),
        (
            "build -j9223372036854775808",
            "tool build",
            "'-j' needs an integer, not '9223372036854775808'",
        ),
        ("build --quiet=yes", "tool build", "'--quiet' takes no value"),
        ("remote add", "tool remote add", "'--host' is required"),
    ] {
        let output = tool(&home, line).output().unwrap();
        assert_eq!(text(&output.stderr), format!("{path}: {mistake}\nTry '{path} --help'.\n"));
        assert_eq!((output.status.code(), &*output.stdout), (Some(2), &b""[..]), "{line}");
    }
}

#[test]
fn each_command_has_help() {
    let home = Home::new();
    let top = "\
Does things

Usage: tool [OPTIONS] COMMAND

Commands:
  build   Builds
  remote

Options:
  -q, --quiet
  -v, --verbose  Say more
  -h, --help     Print this help
";
    let add = "\
Usage: tool remote add [OPTIONS] [ARGUMENTS...]

Options:
      --[no-]check    (default: on)
  -h, --host TEXT     (required)
      --port N        (default: 22)
  -q, --quiet
      --tags TEXT...  (default: new)
  -v, --verbose       Say more
      --help          Print this help
";
    for line in ["--help", "-h", "-vh", "help", "--help --wrong"] {
        assert_eq!(tool(&home, line).succeeds(), top, "{line}");
    }
    for line in ["remote add --help", "help remote add", "-h remote add"] {
        assert_eq!(tool(&home, line).succeeds(), add, "{line}");
    }
}

#[test]
fn any_bytes_are_words() {
    let home = Home::new();
    let run = |words: &[&[u8]]| {
        tool(&home, "build").args(words.iter().map(|it| OsStr::from_bytes(it))).output().unwrap()
    };
    let output = run(&[b"-o\xff", b"--include=\xfe", b"\xfd"]);
    assert_eq!(output.stdout, b"build include=[\xfe] output=\xff <\xfd>");
    assert!(run(&[b"--\xff"]).stderr.starts_with(b"tool build: unknown option '--\xff'\n"));
}

#[test]
fn a_bad_spec_is_refused_whatever_the_command_line() {
    let home = Home::new();
    for (spec, complaint) in [
        ("{ name = 1; }", "a string as its 'name'"),
        ("{ }", "'t' must have either 'run' or 'commands'"),
        ("{ run = io.cwd; }", "must have a function of { options, arguments }"),
        ("{ commands = { }; }", "'t' has no commands"),
        ("{ commands.a.commands.b.option = { }; }", "'t a b' has 'option', which is none of"),
        ("{ inherit run; options = [ ]; }", "must have sets as its 'options'"),
        (r#"{ inherit run; options.a = "flag"; }"#, "the option 'a' of 't' must be a set"),
        (r#"{ inherit run; options.a.type = "bool"; }"#, "one of: flag int list string"),
        (r#"{ inherit run; options."--a" = flag; }"#, "without leading dashes"),
        (r#"{ inherit run; options.a = flag // { short = "-a"; }; }"#, "one letter or digit"),
        ("{ inherit run; options.a = flag // { default = 1; }; }", "not of type flag"),
        ("{ inherit run; options = { a = flag; b = flag; }; }", "'-f' for each of: a b"),
        ("{ options.a = flag; commands.c = { inherit run; options.a = flag; }; }", "above it"),
    ] {
        let names = r#"run = unit; flag = { type = "flag"; short = "f"; };"#;
        let script = format!(r#"let {names} in cli ({{ name = "t"; }} // {spec}) args"#);
        let report = home.script(&script).arg("--help").fails_with(1);
        assert_contains(&report, complaint);
        assert_contains(&report, "in this call of 'lib.cli'");
    }
}
