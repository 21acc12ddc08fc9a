//! How `nix-exec` and `nix-instantiate` take their flags, and how they end.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Home, NIX_EXEC, Run, assert_contains, text};

const PRINT_ARGS: &str = "{ args, lib }: lib.io.print (builtins.concatStringsSep \"|\" args)";

#[test]
fn a_script_is_a_file_a_folder_a_lookup_path_or_text() {
    let home = Home::new();
    home.write("tool/default.nix", PRINT_ARGS);
    home.write("-dash.nix", PRINT_ARGS);
    let run = |args: &[&str]| home.nix_exec().args(args).succeeds();
    assert_eq!(run(&["tool/default.nix", "a b", ""]), "tool/default.nix|a b|");
    assert_eq!(run(&["tool"]), "tool");
    assert_eq!(run(&["-I", "mine=tool", "<mine>", "x"]), "<mine>|x");
    assert_eq!(run(&["-E", PRINT_ARGS, "x"]), "-E|x");
    assert_eq!(run(&["--", "-dash.nix", "x"]), "-dash.nix|x");
    assert_contains(
        &home.nix_exec().arg("nothing.nix").fails_with(1),
        "nothing.nix' does not exist",
    );
}

#[test]
fn everything_after_the_script_is_its_own() {
    let home = Home::new();
    home.write("s.nix", PRINT_ARGS);
    let rest = ["--help", "--", "-I", "--as", "--store", "-E"];
    for flags in [&[][..], &["--show-trace", "-j", "2"]] {
        assert_eq!(
            home.nix_exec().args(flags).arg("s.nix").args(rest).succeeds(),
            format!("s.nix|{}", rest.join("|"))
        );
    }
}

#[test]
fn a_script_runs_by_its_first_line_and_from_a_pipe() {
    let home = Home::new();
    home.write("s.nix", format!("#!/usr/bin/env nix-exec\n{PRINT_ARGS}"));
    let path = format!("{}:/usr/bin:/bin", Path::new(NIX_EXEC).parent().unwrap().display());
    let shell = "chmod +x s.nix && ./s.nix a && cat s.nix | nix-exec /dev/stdin b";
    assert_eq!(
        home.command("sh").env("PATH", path).args(["-c", shell]).succeeds(),
        "./s.nix|a/dev/stdin|b"
    );
}

#[test]
fn bytes_that_are_not_utf8_pass_through() {
    let (home, odd) = (Home::new(), OsStr::from_bytes(b"caf\xe9 \xff"));
    let script = "{ args, lib }: with lib; let name = __elemAt args 1; in do [
        { value = io.getEnv name; }
        ({ value }: io.writeFile name value)
        (io.run [ \"cat\" name ])
        (bind (io.readDir ./.) (entries: io.print entries.${name}))
    ]";
    let folder = home.write(Path::new(odd).join("s.nix"), script).parent().unwrap().to_owned();
    let output = home
        .nix_exec()
        .current_dir(&folder)
        .arg(folder.join("s.nix"))
        .arg(odd)
        .env(odd, odd)
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"caf\xe9 \xffregular", "{}", text(&output.stderr));
}

#[test]
fn only_what_needs_a_home_needs_one() {
    let home = Home::new();
    // Long enough for the cache to be wanted.
    home.write("s.nix", format!("# {}\n{PRINT_ARGS}", "x".repeat(2000)));
    for place in ["/proc/no-such-home", "/dev/null", ""] {
        assert_eq!(home.nix_exec().env("HOME", place).arg("s.nix").succeeds(), "s.nix");
    }
    let needs_store = home
        .script("io.print (__toFile \"a\" \"\")")
        .env("HOME", "/proc/no-such-home")
        .fails_with(1);
    assert_contains(&needs_store, "/proc/no-such-home");
}

#[test]
fn settings_come_from_files_variables_and_flags_in_that_order() {
    let home = Home::new();
    home.write(".config/nix/nix.conf", "no-such-setting = 1\nsystem = from-file");
    let system = |config: &str, flags: &[&str]| {
        let mut command = home.nix_exec();
        command
            .env("NIX_CONFIG", config)
            .args(flags)
            .args(["-E", "{ args, lib }: lib.io.print __currentSystem"]);
        let output = command.output().unwrap();
        text(&[output.stdout, output.stderr].concat())
    };
    assert_eq!(system("", &[]), "from-file");
    assert_eq!(system("system = from-variable", &[]), "from-variable");
    assert_eq!(
        system("system = from-variable", &["--system", "a", "--option", "system", "b"]),
        "b"
    );
    assert_eq!(system("", &["--option", "system", "b", "--system", "a"]), "a");
}

#[test]
fn the_lookup_path_is_flags_then_the_variable() {
    let home = Home::new();
    for file in ["one/a.nix", "two/a.nix", "two/b.nix"] {
        home.write(file, "");
    }
    let mut find = home.tool("nix-instantiate");
    let found = find
        .env("NIX_PATH", "two:named=one")
        .args(["-I", "one", "--find-file", "a.nix", "b.nix", "named/a.nix"])
        .succeeds();
    assert_eq!(
        found.replace(home.path().to_str().unwrap(), ""),
        "/one/a.nix\n/two/b.nix\n/one/a.nix\n"
    );
}

#[test]
fn help_succeeds_and_a_mistake_has_status_1() {
    let home = Home::new();
    assert_contains(&home.nix_exec().arg("--help").succeeds(), "{ args, lib }");
    assert_contains(&home.nix_exec().arg("--version").succeeds(), env!("CARGO_PKG_VERSION"));
    assert_contains(&home.nix_exec().fails_with(1), "Usage");
    assert_contains(&home.nix_exec().args(["--show-trac", "x"]).fails_with(1), "--show-trace");
    assert_contains(&home.nix_exec().args(["--as", "nix-env"]).fails_with(1), "nix-instantiate");
    let pure = ["--pure-eval", "-E", "import ./a.nix"];
    assert_contains(&home.nix_exec().args(pure).fails_with(1), "forbidden in pure evaluation");
}

#[test]
fn a_mistaken_option_is_named_before_the_script_runs() {
    let home = Home::new();
    for (flags, message) in [
        (&["-j", "x"][..], "'max-jobs' has invalid value 'x'"),
        (&["--cores", "x"], "'cores' has invalid value 'x'"),
        (&["--option", "timeout", "1m"], "'timeout' has invalid value '1m'"),
        (&["-v", "--as", "nix-build"], "'--as' must come first"),
    ] {
        let error = home.nix_exec().args(flags).args(["-E", PRINT_ARGS]).fails_with(1);
        assert_contains(&error, message);
    }
}

#[test]
fn a_mistaken_build_says_what_is_lacking() {
    let home = Home::new();
    let build =
        |what: &str| home.script(&format!("io.build (with import <nix-exec/host>; {what})"));
    let unwritten = build(r#"writeText "a" "b""#).env("NIX_REMOTE", "dummy://").fails_with(1);
    assert_contains(&unwritten, "writes nothing to the store");
    assert_contains(
        &build("stdenv.mkDerivation { }").fails_with(1),
        "error: mkDerivation needs a 'name'",
    );
}

#[test]
fn a_mistaken_path_fails_and_a_dangling_link_is_written_through() {
    let home = Home::new();
    home.write("folder/other", "");
    let links = [("folder/first", "second"), ("folder/second", "new"), ("circle", "circle")];
    for (link, target) in links {
        symlink(target, home.path().join(link)).unwrap();
    }
    home.script(r#"io.writeFile "folder/first" "text""#).succeeds();
    assert_eq!(std::fs::read(home.path().join("folder/new")).unwrap(), b"text");
    assert_contains(&home.script(r#"io.writeFile "circle" """#).fails_with(1), "symbolic links");
    assert!(links.iter().all(|(link, _)| home.path().join(link).is_symlink()));
    assert_contains(&home.script(r#"io.mkdir """#).fails_with(1), "No such file");
}

#[test]
fn trace_io_names_each_effect_and_its_place() {
    let home = Home::new();
    home.write(
        "s.nix",
        "{ args, lib }: lib.do [\n  (lib.io.print \"\")\n  (lib.try (lib.io.readFile \"no\"))\n  (lib.io.run { argv = [ \"echo\" \"a b\" ]; env.TOKEN = \"secret\"; stdout = \"null\"; })\n]",
    );
    let log = home
        .nix_exec()
        .args(["--trace-io", "s.nix"])
        .fails_with(0)
        .replace(home.path().to_str().unwrap(), "");
    let (starts, arguments): (Vec<_>, Vec<_>) =
        log.lines().flat_map(|it| it.split_once(" ms: ")).unzip();
    let run = r#"{ stages = [ { argv = [ "echo" "a b" ]; env = …; } ]; stdout = "null"; }"#;
    assert_eq!(arguments, ["{ text = …; }", r#"{ path = "no"; }"#, run]);
    let lines: Vec<_> = starts[..2].iter().map(|line| line.rsplit_once(' ').unwrap().0).collect();
    assert_eq!(lines, ["io: print at /s.nix:2:4 took", "io: readFile at /s.nix:3:13 failed after"]);
}

/// The flags of `nix-instantiate`, with what it prints.
const INSTANTIATE: &[(&[&str], &str)] = &[
    (
        &["--eval", "-E", "{ a = 1 + 1; b = 1; c = x: x; d = [ ]; }"],
        "{ a = <CODE>; b = 1; c = <CODE>; d = [ ]; }\n",
    ),
    (&["--eval", "--strict", "--json", "-E", "{ a = [ (1 + 1) ]; }", "2"], "{\"a\":[2]}\n2\n"),
    (&["--eval", "--raw", "-E", "\"a\\n\""], "a\n"),
    (
        &[
            "--eval",
            "-E",
            "{ a, b ? 2, c }: { \"x.y\" = [ c (a + b) ]; }",
            "--arg",
            "a",
            "-1",
            "--argstr",
            "c",
            "${x}",
            "-A",
            "\"x.y\".1",
            "-A",
            "\"x.y\".0",
        ],
        "1\n\"\\${x}\"\n",
    ),
    (
        &["--eval", "--xml", "-E", "{ a = 1 + 1; }"],
        "<?xml version='1.0' encoding='utf-8'?>\n<expr>\n  <attrs>\n    <attr column=\"3\" line=\"1\" name=\"a\">\n      <unevaluated />\n    </attr>\n  </attrs>\n</expr>\n",
    ),
    (
        &[
            "--parse",
            "-E",
            "{ b, a ? 1, ... }@c: let inherit (a) e; f.g = -b; in if a ? ${b} then [ \"x${c}\" ] else a.b or <d> >= 1.5",
        ],
        "({ a ? 1, b, ... } @ c: (let inherit (a) e; f = { g = (__sub 0 b); }; in (if ((a) ? \"${b}\") then [ ((\"x\" + c)) ] else (! (__lessThan (a).b or ((__findFile __nixPath \"d\")) 1.5)))))\n",
    ),
];

#[test]
fn a_link_named_nix_instantiate_takes_its_flags() {
    let home = Home::new();
    let link = home.path().join("nix-instantiate");
    symlink(NIX_EXEC, &link).unwrap();
    for (flags, expected) in INSTANTIATE {
        assert_eq!(
            home.command(&link).args(["--store", "dummy://"]).args(*flags).succeeds(),
            *expected
        );
    }
}

#[test]
#[ignore = "needs the reference Nix, to check what is expected"]
fn the_reference_prints_the_same_for_those_flags() {
    let home = Home::new();
    for (flags, expected) in INSTANTIATE {
        assert_eq!(home.reference("nix-instantiate").args(*flags).succeeds(), *expected);
    }
}

/// Starts a script that holds a bracket around `body`, and waits for its first line.
fn start_holding(home: &Home, body: &str) -> (Child, BufReader<ChildStdout>) {
    let io =
        format!("bracket (unit 1) (_: io.appendFile \"released\" \"once\") (_: do [ {body} ])");
    let mut child = home
        .script(&io)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    assert!(output.read_line(&mut String::new()).unwrap() > 0);
    (child, output)
}

fn assert_released_and_killed(home: &Home, mut child: Child, signal: Signal) {
    let _open = child.stdin.take();
    let output = child.wait_with_output().unwrap();
    assert_eq!(
        (output.status.signal(), text(&output.stderr)),
        (Some(signal.as_raw()), String::new())
    );
    assert_eq!(std::fs::read_to_string(home.path().join("released")).unwrap(), "once");
}

#[test]
fn a_signal_releases_and_then_kills_whatever_the_script_is_doing() {
    let bodies = [
        "(io.sleep 1000)",
        "io.readLine",
        "(io.run [ \"sleep\" \"1000\" ])",
        "(let fib = n: if n < 2 then n else fib (n - 1) + fib (n - 2); in io.exit (fib 100))",
        "(let loop = bind (unit 1) (_: loop); in loop)",
        "(let flood = bind (io.println \"nobody reads this\") (_: flood); in flood)",
        "(try (parallel 2 [ (io.sleep 1000) (io.capture [ \"sleep\" \"1000\" ]) ]))",
    ];
    for (body, signal) in bodies.into_iter().zip([Signal::TERM, Signal::INT].into_iter().cycle()) {
        // A shell's `&` makes its children ignore SIGINT, and ours with them.
        let is_ignored =
            std::fs::read_to_string("/proc/self/status").unwrap().lines().any(|line| {
                line.strip_prefix("SigIgn:")
                    .is_some_and(|mask| u64::from_str_radix(mask.trim(), 16).unwrap() & 2 != 0)
            });
        let (home, signal) = (Home::new(), if is_ignored { Signal::TERM } else { signal });
        let (child, _output) = start_holding(&home, &format!("(io.println \"ready\") {body}"));
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert_released_and_killed(&home, child, signal);
    }
}

#[test]
fn a_closed_pipe_ends_the_script_quietly() {
    let home = Home::new();
    let (child, output) =
        start_holding(&home, "(let loop = bind (try (io.println \"y\")) (_: loop); in loop)");
    drop(output);
    assert_released_and_killed(&home, child, Signal::PIPE);
}

#[test]
fn a_line_read_from_a_pipe_leaves_the_rest_for_commands() {
    let home = Home::new();
    let (mut child, output) = start_holding(
        &home,
        "(io.println \"ready\") (bind io.readLine io.println) (io.run [ \"cat\" ])",
    );
    let long = "x".repeat(10_000);
    child.stdin.take().unwrap().write_all(format!("{long}\nsecond\nthird\n").as_bytes()).unwrap();
    assert_eq!(output.lines().map(Result::unwrap).collect::<Vec<_>>(), [&long, "second", "third"]);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_misspelt_or_empty_store_address_is_refused() {
    let home = Home::new();
    for address in ["local?rot=folder", "local?root="] {
        // It only asks for the store's name, so that a fault here creates nothing.
        let mut command = home.script("io.print __storeDir");
        assert_contains(&command.env("NIX_REMOTE", address).fails_with(1), "does not say where");
    }
    assert_contains(&home.script("io.copyClosure \"\" [ ]").fails_with(1), "needs the address");
}
