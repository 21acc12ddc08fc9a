//! unsafe-lib.nix and the prefix that it ships in. The scripts in `cases/portable` must print the
//! same under nix-exec and, through unsafe-lib.nix, under other versions of Nix. `BLESS=1` has
//! nix-exec write the expected files.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::fetch::origin::{Answer, Repo, Server};
use crate::support::{Home, NIX_EXEC, Run, assert_contains, checkout, installed};

const ALLOW: [&str; 3] = ["--option", "allow-unsafe-native-code-during-evaluation", "true"];
const OTHER_NIXES: [&str; 2] = ["reference", "nix-2.8"];

fn prefix(home: &Home) -> PathBuf {
    home.nix_exec().arg("--print-prefix").succeeds().trim_end().into()
}

/// An expression that performs `io`, in which `lib` is unsafe-lib.nix.
fn performing(home: &Home, io: &str) -> String {
    let lib = prefix(home).join("share/nix/unsafe-lib.nix");
    format!("let lib = import {}; in lib.builtins.unsafe-perform-io ({io})", lib.display())
}

/// Another Nix, with a store in the home folder, evaluating `io` without yet being allowed to.
fn other_nix(home: &Home, version: &str, io: &str) -> Command {
    let mut command = home.command(installed(&format!("{version}/bin/nix-instantiate")));
    command.arg("--store").arg(home.path().join("store")).env("TMPDIR", home.path());
    command.args(["--option", "sandbox-paths", "/bin /usr /lib /lib64?"]);
    command.args(["--eval", "--strict", "--read-write-mode", "-E", &performing(home, io)]);
    command
}

/// `command` gets the case and a home; `end` is what it prints after the script's own output.
fn check_cases(end: &str, command: impl Fn(&Home, &Path) -> Command) {
    let cases =
        fs::read_dir(checkout("tests/cases/portable")).unwrap().map(|entry| entry.unwrap().path());
    let cases: Vec<_> =
        cases.filter(|path| path.extension().is_some_and(|it| it == "nix")).collect();
    assert!(!cases.is_empty());
    for case in cases {
        let (home, expected) = (Home::new(), case.with_extension("out"));
        let input = File::open(home.write("input", "one ${a}\ntwo\nthree\nfour")).unwrap();
        let output = command(&home, &case).stdin(input).succeeds();
        if end.is_empty() && std::env::var_os("BLESS").is_some() {
            fs::write(&expected, &output).unwrap();
        }
        assert_eq!(output, fs::read_to_string(expected).unwrap() + end, "{}", case.display());
        let names = fs::read_dir(home.path()).unwrap().map(|entry| entry.unwrap().file_name());
        let litter: Vec<_> =
            names.filter(|name| name.as_encoded_bytes().starts_with(b"nix-exec-")).collect();
        assert!(litter.is_empty(), "{litter:?}");
    }
}

fn check_cases_under(version: &str) {
    check_cases("null\n", |home, case| {
        let io = format!("import {} {{ args = [ ]; inherit lib; }}", case.display());
        let mut command = other_nix(home, version, &io);
        command.args(ALLOW);
        command
    });
}

#[test]
fn cases_under_nix_exec() {
    check_cases("", |home, case| {
        let mut command = home.nix_exec();
        command.args(["--option", "sandbox-paths", "/bin /usr /lib /lib64?"]).arg(case);
        command
    });
}

#[test]
#[ignore = "needs the reference Nix"]
fn cases_under_the_reference() {
    check_cases_under("reference");
}

#[test]
#[ignore = "needs Nix 2.8"]
fn cases_under_nix_2_8() {
    check_cases_under("nix-2.8");
}

#[test]
#[ignore = "needs the reference Nix and Nix 2.8"]
fn fetching_crosses() {
    let home = Home::new();
    Repo::sample(home.path().join("repo"));
    let server = Server::http(|asked| Answer::new(201, &*asked.body));
    let io = format!(
        r#"lib.do [
          {{ source = lib.builtins.fetchgit {{ url = ./repo; rev = "v1"; }}; }}
          ({{ source }}: lib.io.http {{
            url = "{}"; method = "PUT"; body = builtins.typeOf source + builtins.readFile (source + "/version");
          }})
        ]"#,
        server.url
    );
    for version in OTHER_NIXES {
        let output = other_nix(&home, version, &io).args(ALLOW).succeeds();
        assert!(
            output.starts_with("{ body = \"path1\";") && output.ends_with("status = 201; }\n"),
            "{output}"
        );
    }
}

#[test]
#[ignore = "needs the reference Nix and Nix 2.8"]
fn what_cannot_cross_says_so_and_still_releases() {
    let home = Home::new();
    for version in OTHER_NIXES {
        let message = other_nix(&home, version, "lib.io.cwd").fails_with(1);
        assert_contains(
            &message,
            "need '--option allow-unsafe-native-code-during-evaluation true'",
        );
        for (io, phrase) in [
            ("lib.builtins.reexec ./other", "'reexec' cannot cross"),
            ("lib.io.exec [ \"true\" ]", "'exec' cannot cross"),
            ("lib.io.withLock \"lock\" (lib.unit 1)", "holds nothing afterwards"),
            ("lib.io.withProcess [ \"true\" ] lib.unit", "holds nothing afterwards"),
            ("lib.race [ (lib.unit 1) ]", "one thing at a time"),
            ("lib.io.exit 3", "'exit 3' cannot cross"),
            (
                "lib.dlopen ./a.so \"f\" [ { f = x: x; } ]",
                "a function given to an effect or a plugin cannot",
            ),
            ("lib.io.capture [ \"printf\" \"\\\\0\" ]", "NUL byte cannot cross"),
            ("lib.io.sleep \"long\"", "but found a string"),
            ("lib.io.readFile \"missing\"", "cannot read 'missing'"),
            ("throw (\"its own \" + \"words\")", "its own words"),
        ] {
            let io = format!(
                "lib.bracket (lib.unit \"re\") (re: lib.io.eprintln \"${{re}}leased\") (_: {io})"
            );
            let message = other_nix(&home, version, &io).args(ALLOW).fails_with(1);
            assert_contains(&message, phrase);
            assert_eq!(message.lines().filter(|line| *line == "released").count(), 1, "{message}");
        }
    }
}

#[test]
#[ignore = "needs the reference Nix"]
fn output_that_nix_sends_to_a_file_is_not_lost() {
    let home = Home::new();
    let file = home.write("output", "");
    let mut command = other_nix(&home, "reference", "lib.io.println \"printed\"");
    let errors = command.args(ALLOW).stdout(File::create(&file).unwrap()).fails_with(0);
    let output = fs::read_to_string(file).unwrap();
    assert!(
        output == "printed\nnull\n" || output == "null\n" && errors.contains("printed\n"),
        "{output}"
    );
}

#[test]
fn under_nix_exec_it_is_the_native_lib() {
    let home = Home::new();
    let io = r#"io.print (builtins.typeOf (import (configuration.datadir + "/nix/unsafe-lib.nix")).io.cwd)"#;
    assert_eq!(home.script(io).succeeds(), "nix-exec-io");

    let mut command = home.tool("nix-instantiate");
    command.args([
        "--eval",
        "-E",
        &performing(&home, "lib.map builtins.typeOf (lib.unit lib.io.cwd)"),
    ]);
    assert_eq!(command.succeeds(), "\"set\"\n", "effects are off until they are allowed");
    assert_eq!(command.args(ALLOW).succeeds(), "\"nix-exec-io\"\n");
}

#[test]
fn it_has_every_name_of_the_native_lib() {
    let home = Home::new();
    let names = performing(&home, "lib.unit (map builtins.attrNames [ lib lib.io lib.builtins ])");
    let mut command = home.tool("nix-instantiate");
    let portable = command.args(["--eval", "--strict", "-E", &names]).succeeds();
    assert_eq!(portable, command.args(ALLOW).succeeds());
}

#[test]
fn the_prefix_is_unpacked_on_first_use_and_mended() {
    let home = Home::new();
    home.script("io.print (toString configuration.version.major)").succeeds();
    assert!(!home.path().join(".local").exists());
    let prefix = prefix(&home);
    assert!(prefix.starts_with(home.path().join(".local/share")));
    let header = prefix.join("include/nix-exec.h");
    fs::remove_file(&header).and_then(|()| fs::write(&header, "damaged")).unwrap();
    assert_eq!(Path::new(&home.script("io.print configuration.prefix").succeeds()), prefix);
    assert_eq!(
        fs::read(header).unwrap(),
        fs::read(checkout("plugins/include/nix-exec.h")).unwrap()
    );
    assert_eq!(
        prefix.join("bin/nix-exec").canonicalize().unwrap(),
        Path::new(NIX_EXEC).canonicalize().unwrap()
    );
}

#[test]
fn files_installed_beside_the_binary_are_used() {
    let home = Home::new();
    for name in ["usr/include/nix-exec.h", "usr/share/nix/unsafe-lib.nix", "usr/bin/other"] {
        home.write(name, "");
    }
    home.command("cp").args([NIX_EXEC, "usr/bin/nix-exec"]).succeeds();
    let printed =
        home.command(home.path().join("usr/bin/nix-exec")).arg("--print-prefix").succeeds();
    assert_eq!(Path::new(printed.trim_end()), home.path().join("usr"));
    assert!(!home.path().join(".local").exists());
}
