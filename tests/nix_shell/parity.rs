//! Beside the reference, on one store. Ours runs twice, for the second run is remembered.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Output};

use super::User;
use crate::support::answers::{agree_masked, ask, without_hashes};
use crate::support::{NIX_EXEC, Run, assert_contains, checkout, installed, text};

/// Prints the variables, with the temporary folder's name taken out.
const VARIABLES: &str = r#"env | grep -v '^_=' | sort | sed "s,$NIX_BUILD_TOP,TOP,""#;

/// Runs `command` with `program` as `nix-shell`. It must end with `status`.
#[track_caller]
fn run(user: &User, program: &Path, command: &mut Command, status: i32) -> Output {
    let link = user.home.path().join("bin/nix-shell");
    fs::remove_file(&link).and_then(|()| symlink(program, &link)).unwrap();
    let output = command.output().unwrap();
    let said = text(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{program:?} {command:?}\n{said}");
    output
}

#[track_caller]
fn ours(user: &User, command: &mut Command, status: i32) -> Output {
    let [first, again] = [(); 2].map(|()| run(user, NIX_EXEC.as_ref(), command, status));
    assert_eq!(text(&again.stdout), text(&first.stdout), "remembered: {command:?}");
    first
}

#[track_caller]
fn theirs(user: &User, command: &mut Command, status: i32) -> String {
    text(&run(user, &installed("reference/root/usr/bin/nix-shell"), command, status).stdout)
}

/// Takes out what depends on the machine, its bash, or where the store is, as a closure's JSON does.
fn portable(printed: &str) -> String {
    let system = nix_exec_base::Settings::default().system();
    let printed = printed.replace(&std::env::var("PATH").unwrap(), "$PATH");
    let varies = ["shopt -", "NIX_BUILD_CORES=", "NIX_EXEC_GC_STRESS=", "{\""];
    let lines = printed.split_inclusive('\n');
    let lines = lines.filter(|line| !varies.iter().any(|start| line.starts_with(start)));
    without_hashes(&String::from_iter(lines).replace(&*system, "$SYSTEM"))
}

/// All three runs must end with `status` and print the same. Gives that, or if it is an error our message.
#[track_caller]
fn agree(user: &User, command: &mut Command, status: i32) -> String {
    let ours = ours(user, command, status);
    let question = format!("{:?}", Vec::from_iter(command.get_args()));
    let theirs = ask(|| Ok(theirs(user, command, status)));
    let printed = agree_masked(&question, Ok(text(&ours.stdout)), theirs, portable).unwrap();
    if status == 0 { printed } else { text(&ours.stderr) }
}

#[test]
fn variables_functions_and_options_are_nix_s() {
    let user = User::new();
    user.shell_nix("shell.nix", r#"buildInputs = [ greet ]; text = "a'\nb"; passAsFile = [ "text" ]; shellHook = "echo hook; export HOOKED=1";"#);
    let code = format!(
        "{VARIABLES}; cat $textPath; echo \"${{plain@a}}:$plain\"; declare -p list unassigned table; shopt -p; echo $- $SHELL $#
        greet; plainFunction a; bash -c 'exportedFunction; type -t plainFunction'; true"
    );
    for flags in [&[][..], &["--pure"], &["--pure", "--keep", "SEARCH", "--cores", "7"]] {
        let mut command = user.nix_shell(flags);
        command.args(["--run", &code]).envs([("SEARCH", "theirs"), ("DOOMED", "1"), ("TZ", "a'b")]);
        assert_contains(&agree(&user, &mut command, 0), "hello\nplain a\nexported\n");
    }
}

#[test]
fn flags_choose_the_derivation_as_in_nix() {
    let user = User::new();
    user.shell_nix("both/shell.nix", r#"greeting = "shell";"#);
    user.shell_nix("both/default.nix", r#"greeting = "default";"#);
    user.shell_nix(
        "one/default.nix",
        r#"greeting = baseNameOf ./. + builtins.getEnv "IN_NIX_SHELL";"#,
    );
    user.shell_nix("broken.nix", "buildInputs = [ broken greet ];");
    user.shell_nix("floating.nix", "buildInputs = [ floating ];");
    symlink("one", user.home.path().join("linked")).unwrap();
    let mut instantiate = user.home.tool("nix-instantiate");
    instantiate
        .args(["--store", &user.store, "packages.nix", "-A", "shell", "--add-root", "drv"])
        .succeeds();
    let ellipsis = "{ ... }@args: assert args == { }; (import ./packages.nix { }).shell";
    for (arguments, expected) in [
        (&["both"][..], "shell"),
        (&["both", "--option", "nix-shell-always-looks-for-shell-nix", "false"], "default"),
        (&["linked", "--pure"], "onepure"),
        (&["-I", "it=one", "<it>"], "oneimpure"),
        (&["<nixpkgs>", "-A", "shell", "--arg", "greeting", "toString 1"], "1 1 1"),
        (&["-E", ellipsis], "hello hello"),
        (&["drv"], "hello hello"),
        (&["-p", "greet", "ruby", "--argstr", "greeting", "hi"], "hi"),
        (&["broken.nix", "--exclude", "-br.ken\\.drv$"], "hello"),
        (&["floating.nix", "--extra-experimental-features", "ca-derivations"], "hello"),
        (&["broken.nix", "--dry-run"], ""),
    ] {
        let mut command = user.nix_shell(&["--run", "echo $greeting $inNixShell $(greet)"]);
        assert_eq!(agree(&user, command.args(arguments), 0).trim_end(), expected);
    }
    for (arguments, status, phrase) in [
        (&[][..], 1, "no argument specified and no 'shell.nix' or 'default.nix' file"),
        (&["tmp"], 1, "neither 'shell.nix' nor 'default.nix' found in"),
        (&["both", "one"], 1, "nix-shell requires a single derivation"),
        (&["-p", "-E"], 1, "mutually exclusive"),
        (&["broken.nix"], 100, "broken.drv"),
        (&["one", "--command", "echo oops >&2; false; (exit 7)"], 7, "oops"),
    ] {
        assert_contains(&agree(&user, &mut user.nix_shell(arguments), status), phrase);
    }
}

#[test]
fn structured_attributes_are_nix_s() {
    let user = User::new();
    user.shell_nix(
        "shell.nix",
        r#"__structuredAttrs = true; buildInputs = [ greet ]; outputs = [ "out" "dev" ];
        set = { a = "it's"; }; deep.list = [ 1.5 ]; exportReferencesGraph.graph = [ greet ];"#,
    );
    let code = format!(
        r#"{VARIABLES}; cat "$NIX_ATTRS_JSON_FILE" "$NIX_ATTRS_SH_FILE"; echo "${{set[a]}}"; greet"#
    );
    assert_contains(&agree(&user, &mut user.nix_shell(&["--run", &code]), 0), "it's\nhello\n");
}

#[test]
fn scripts_run_as_in_nix() {
    let user = User::new();
    user.shell_nix("sub/shell.nix", r#"greeting = "beside";"#);
    user.home.write("sub/word.nix", r#""imported""#);
    let body = r##"echo "$greeting" $(greet) $# "$2""##;
    for (lines, expected) in [
        ("#!nix-shell -i bash\r\n#!  nix-shell\t-p greet \n#!nix-shellfish -x", " hello 2 ' $b\n"),
        ("#! nix-shell shell.nix -i 'bash -e'", "beside 2 ' $b\n"),
        ("#! nix-shell -i bash -p greet --arg greeting 'import ./word.nix'", " imported 2 ' $b\n"),
        (
            r#"#! nix-shell ../packages.nix -A shell -i bash --argstr greeting \a\ b"\"\c"'\\'''"#,
            "a b\"c\\\\ a b\"c\\\\ 2 ' $b\n",
        ),
        (
            "#! nix-shell -i ruby -p ruby",
            "[-e][load(ARGV.shift)][--][HOME/sub/it's a script][--help][' $b]",
        ),
    ] {
        user.script("sub/it's a script", &format!("{lines}\n{body}"));
        let printed = agree(&user, user.command("sub/it's a script").args(["--help", "' $b"]), 0);
        assert_eq!(printed.replace(user.home.path().to_str().unwrap(), "HOME"), expected);
    }
}

#[test]
#[ignore = "needs the reference Nix and the corpus"]
fn a_real_stdenv_is_set_up_as_in_nix_with_the_corpus() {
    let user = User::new();
    let agree = |command: &mut Command| {
        let printed = text(&ours(&user, command, 0).stdout);
        assert_eq!(printed, theirs(&user, command, 0), "{command:?}");
        printed
    };
    let lookup_path = format!(
        "nixpkgs={}:corpus={}",
        checkout("bench/nix-shell.nix").display(),
        installed("corpus").display()
    );
    let code = format!(
        "{VARIABLES}; declare -F; declare -f runPhase substituteStream; declare -p fixupOutputHooks; set +o; trap -p"
    );
    let mut command = user.nix_shell(&["-p", "greet", "--run", &code]);
    command.env("NIX_PATH", &lookup_path).env("XDG_DATA_DIRS", "/theirs");
    assert_contains(&agree(&mut command), "declare -f genericBuild");

    user.script("script", &format!("#! nix-shell -i bash -p greet\n{VARIABLES}"));
    assert_contains(&agree(user.command("script").env("NIX_PATH", lookup_path)), "HOST_PATH=");
}
