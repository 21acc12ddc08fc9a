//! What a script finds when it is built and when it runs.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Stdio;

use super::{BASH, User};
use crate::support::{Home, Run, assert_contains, checkout, text};

/// Starts an example by its `#!` line, in an empty store and without Nixpkgs, and then once more.
fn example(file: &str, language: &str) {
    let home = Home::new();
    let mut command = home.program(checkout(&format!("examples/nix-script/{file}")));
    let rustup = std::env::home_dir().unwrap().join(".rustup").into();
    command.env("RUSTUP_HOME", std::env::var_os("RUSTUP_HOME").unwrap_or(rustup));
    let [first, second] = [(); 2].map(|()| command.output().unwrap());
    assert_contains(&text(&first.stderr), "there is no <nixpkgs>");
    assert_eq!(
        text(&first.stdout),
        format!("Hello from {language}, world!\n"),
        "{}",
        text(&first.stderr)
    );
    assert_eq!((second.stdout, text(&second.stderr)), (first.stdout, String::new()));
}

#[test]
fn the_c_example() {
    example("hello.c", "C");
}

#[test]
fn the_rust_example() {
    example("hello.rs", "Rust");
}

#[test]
#[cfg_attr(not(has = "python3"), ignore = "needs python3")]
fn the_python_example() {
    example("hello.py", "Python");
}

#[test]
fn the_bash_example() {
    example("hello.sh", "bash");
}

#[test]
fn the_process_its_arguments_and_its_end_are_the_scripts() {
    let home = Home::new();
    home.nixpkgs("nixpkgs", "hi");
    let body = r#"printf '%s|' $$ "$@" "$(cat)"; [ $# = 0 ] && kill -USR1 $$; exit 32"#;
    home.bash_script("direct", body);
    home.bash_script("viewed", &format!("#!runtimeInputs greet\n{body}"));
    for script in ["direct", "viewed"] {
        let mut command = home.nix_script(&["-I", ".", script, "--help", "", "--", "-p"]);
        command.arg(OsStr::from_bytes(b"\xff")).stdout(Stdio::piped()).stderr(Stdio::null());
        for _run in ["built", "cached"] {
            let input = fs::File::open(home.write("input", "in")).unwrap();
            let child = command.stdin(input).spawn().unwrap();
            let expected =
                [format!("{}|--help||--|-p|", child.id()).as_bytes(), b"\xff|in|"].concat();
            let output = child.wait_with_output().unwrap();
            assert_eq!((output.status.code(), output.stdout), (Some(32), expected));
        }
        let status = home.nix_script(&["-I", ".", script]).output().unwrap().status;
        assert_eq!(status.signal(), Some(rustix::process::Signal::USR1.as_raw()));
    }
}

#[test]
fn runtime_inputs_lead_the_path() {
    let home = Home::new();
    let impostor = home.write("bin/sed", "#!/bin/sh\necho impostor");
    fs::set_permissions(impostor, Permissions::from_mode(0o755)).unwrap();
    home.bash_script("s", "#!runtimeInputs pkgs.gnused\nsed s/a/b/ <<<a; echo ${PATH#*:}");
    let path = home.path().join("bin");
    assert_eq!(
        home.nix_script(&["s"]).env("PATH", &path).succeeds(),
        format!("b\n{}\n", path.display())
    );
}

#[test]
fn only_a_program_that_names_store_paths_enters_a_namespace() {
    let home = Home::new();
    let outside = format!("{}\n", fs::read_link("/proc/self/ns/mnt").unwrap().display());
    home.bash_script("plain", "#!runtimeInputs readlink\nreadlink /proc/self/ns/mnt");
    assert_eq!(home.nix_script(&["plain"]).succeeds(), outside);
    home.write(
        "naming",
        "#!build echo ${pkgs.readlink}/bin/readlink /proc/self/ns/mnt >$OUT\n#!interpreter sh",
    );
    let inside = home.nix_script(&["naming"]).succeeds();
    assert!(inside.starts_with("mnt:") && inside != outside, "{inside}");
}

#[test]
fn the_build_runs_in_the_root_and_runtime_files_are_kept() {
    let home = Home::new();
    for file in ["a", "data/b", "one.txt", "two.txt", "it's ${x} *"] {
        home.write(format!("root/{file}"), "text ");
    }
    let script = "#!buildRoot ..\n#!buildPhase cp $INPUT $OUTPUT; echo ${SRC%/*} >made; cd /\n#!interpreter bash -e\n\
                  #!runtimeFiles a made\n#!runtimeFiles data *.txt\n\
                  cd $RUNTIME_FILES_ROOT; printf '%s|' $- *; cat data/b made";
    home.write("root/bin/s", script);
    let printed = home.nix_script(&["--runtime-files", "it's ${x} *", "root/bin/s"]).succeeds();
    assert_eq!(printed, "ehB|a|data|it's ${x} *|made|one.txt|two.txt|text bin\n");

    home.bash_script("none", "echo ${RUNTIME_FILES_ROOT-unset}");
    assert_eq!(
        home.nix_script(&["none"]).env("RUNTIME_FILES_ROOT", "/outer").succeeds(),
        "unset\n"
    );
}

#[test]
fn a_script_reached_through_a_link_is_built_where_it_lies() {
    let home = Home::new();
    home.write("project/message", "found ");
    home.bash_script(
        "project/real",
        "#!runtimeFiles message\ncat $RUNTIME_FILES_ROOT/message; echo $SCRIPT_FILE",
    );
    symlink("project/real", home.path().join("link")).unwrap();
    assert_eq!(home.nix_script(&["./link"]).succeeds(), "found ./link\n");
    assert_eq!(home.nix_script(&["project/real"]).succeeds(), "found project/real\n");
    assert_eq!(home.entries().len(), 1);
}

#[test]
fn a_name_is_never_code() {
    let home = Home::new();
    let names: [&[u8]; 4] =
        [b"a b 'c' \"d\" ''", b"${abort 1}$(exit 1)`false`\\", b"-\xff\n*.drv", b".hidden"];
    for name in names.map(|name| Path::new(OsStr::from_bytes(name))) {
        let file = Path::new("./root").join(name).join(name);
        home.bash_script(&file, r#"printf %s "$SCRIPT_FILE""#);
        let ran = |flags: &[&str]| {
            let output = home.nix_script(flags).arg(&file).output().unwrap();
            assert_eq!(output.stdout, file.as_os_str().as_bytes(), "{}", text(&output.stderr));
        };
        ran(&[]);
        ran(&["--build-root", "root"]);
        // Only a default.nix is started through the wrapper.
        let exported = home.nix_script(&["--export", "--build-root", "root"]).arg(&file).output();
        let exported = home.write("root/default.nix", exported.unwrap().stdout);
        ran(&["--build-root", "root"]);
        fs::remove_file(exported).unwrap();
    }
}

#[test]
fn directives_may_be_saved_with_crlf_and_a_byte_order_mark() {
    let home = Home::new();
    home.write(
        "s",
        "\u{feff}#!build tail -n 1 $SRC >$OUT\r\n#!interpreter cat\r\n#!runtimeInputs cat\r\nbody",
    );
    assert_eq!(home.nix_script(&["s"]).succeeds(), "body");
}

#[test]
fn a_misspelt_directive_gets_the_near_name() {
    let home = Home::new();
    home.bash_script("s", "#!runtimeinputs jq");
    let warning =
        "warning: s: line 4: there is no directive 'runtimeinputs'; did you mean 'runtimeInputs'?";
    assert_contains(&home.nix_script(&["s"]).fails_with(0), warning);
}

#[test]
fn a_program_outside_the_systems_folders_can_build() {
    let home = Home::new();
    let data = home.write("tools/share/data", "echo from the tool");
    let tool = home.write("tools/bin/own-tool", format!("#!/bin/sh\ncat {}", data.display()));
    fs::set_permissions(&tool, Permissions::from_mode(0o755)).unwrap();
    home.write("s", "#!buildInputs own-tool\n#!build own-tool >$OUT\n#!interpreter sh");
    let run = |flags: &[&str]| {
        let mut command = home.nix_script(flags);
        command.arg("s").env("PATH", tool.parent().unwrap());
        command
    };
    let only_the_system = ["--option", "allowed-system-deps", "/bin /etc /lib /lib64 /sbin /usr"];
    assert_contains(&run(&only_the_system).fails_with(100), "outside 'allowed-system-deps'");
    assert_eq!(run(&[]).succeeds(), "from the tool\n");
}

#[test]
fn mistakes_say_what_to_try() {
    let home = Home::new();
    home.write("elsewhere/file", "");
    for (script, status, complaint) in [
        ("echo", 1, "#!build cp $SRC $OUT"),
        (&format!("{BASH}#!runtimeInputs no-such-program"), 1, "set NIX_PATH"),
        (&format!("{BASH}#!runtimeInputs (bash.withPackages 1)"), 1, "NIX_PATH=nixpkgs="),
        (&format!("{BASH}#!buildRoot elsewhere"), 1, "must be a folder that contains the script"),
        (&format!("{BASH}#!runtimeFiles ../file"), 1, "without '..'"),
        (&format!("{BASH}#!buildInputs (a"), 1, "root/s: line 4: in 'buildInputs'"),
        (&format!("{BASH}#!runtimeFiles gone"), 100, "no runtime file 'gone'"),
        ("#!build echo the compiler says no; false; touch $OUT", 100, "> the compiler says no"),
        ("#!build true", 100, "must write to $OUT"),
        ("#!build touch $OUT", 100, "make $OUT executable"),
        (
            "#!build touch $OUT\n#!interpreter no-such-program",
            100,
            "add its package to runtimeInputs",
        ),
        (
            "#!/usr/bin/env nix-script\n#!build install $SRC $OUT",
            100,
            "would start nix-script again",
        ),
    ] {
        home.write("root/s", script.replace("elsewhere", "../elsewhere"));
        assert_contains(&home.nix_script(&["root/s"]).fails_with(status), complaint);
    }
    assert_contains(&home.nix_script(&["gone"]).fails_with(1), "reading the script 'gone'");
    assert_contains(&home.nix_script(&["root"]).fails_with(1), "is not a file");
    assert_contains(
        &home.nix_script(&["--store", "dummy://", "root/s"]).fails_with(1),
        "cannot run programs",
    );
}
