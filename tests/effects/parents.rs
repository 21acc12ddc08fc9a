//! Starts nix-exec and bash from odd parents, and compares what their commands inherit.

use std::io::Read;
use std::os::fd::AsFd;

use super::differences::intended;
use super::namespace::in_mount_namespace;
use crate::support::{Home, Run, wait_until};

/// Each is a script for sh that ends by running its arguments.
const PARENTS: &[&str] = &[
    r#"exec "$@""#,
    r#"exec env --ignore-signal=CHLD "$@""#,
    r#"exec env --ignore-signal=PIPE "$@""#,
    r#"exec env --ignore-signal=HUP,INT,QUIT,TERM,USR1,TTOU,XFSZ "$@""#,
    r#"exec env --block-signal=INT,TERM,USR2,PIPE,ALRM "$@""#,
    r#"exec "$@" 3</dev/null 7>>extra"#,
    r#"umask 077; ulimit -n 32; ulimit -s 256; exec "$@""#,
    r#"exec env PWD=/usr "$@""#,
    r#"exec env 'odd.name=1' "$(printf 'BYTES=\377\n.')" EMPTY= "$@""#,
    r#"cd link && exec "$@""#,
    r#"exec setsid --wait "$@""#,
];

/// Each prints one thing that it has inherited.
const PROBES: &[&[&str]] = &[
    &["grep", "-E", "^(SigIgn|SigBlk|Umask)", "/proc/self/status"],
    &["ls", "/proc/self/fd"],
    &["cat", "/proc/self/limits"],
    &["env"],
];

/// Each runs the command `it` on the script's own standard output.
const EFFECTS: &[&str] = &[
    "io.run it",
    "io.exec it",
    r#"io.run { pipe = [ it [ "cat" ] ]; }"#,
    "bind (io.capture it) (result: io.print result.stdout)",
    "io.withProcess it (process: bind process.wait (result: io.print result.stdout))",
    r#"do [ (io.run (it // { stdout.file = "out"; })) (bind (io.readFile "out") io.print) ]"#,
];

/// Leaves out of a probe's lines what we intend to differ, and sorts them.
fn comparable(output: &str) -> Vec<String> {
    let bit = |signal: i32| 1_u64 << (signal - 1);
    // The C library keeps the two signals after the classic ones for its threads.
    let internal = bit(32) | bit(33);
    let line = |line: &str| match (line.strip_prefix("SigIgn:"), line.split('=').next()) {
        (Some(mask), _) => {
            intended("Ignored signals");
            let mask = u64::from_str_radix(mask.trim(), 16).unwrap();
            format!("SigIgn: {:x}", mask & !(bit(libc::SIGPIPE) | bit(libc::SIGCHLD) | internal))
        }
        (_, Some("_" | "SHLVL" | "OLDPWD")) => {
            intended("Shell variables");
            String::new()
        }
        _ => line.to_owned(),
    };
    let mut lines = Vec::from_iter(output.lines().map(line).filter(|line| !line.is_empty()));
    lines.sort();
    lines
}

#[test]
fn commands_inherit_what_they_do_under_bash() {
    let home = Home::new();
    home.write("real/sub/file", "");
    home.write("sub/file", "");
    std::os::unix::fs::symlink("real", home.path().join("link")).unwrap();
    let under = |parent: &str| {
        let mut command = home.command("setsid");
        command.args(["--wait", "sh", "-c", parent, "sh"]).env("NIX_REMOTE", "embedded");
        command
    };
    for (parent, probe) in
        PARENTS.iter().flat_map(|parent| PROBES.iter().map(move |probe| (parent, probe)))
    {
        for directory in [None, Some("sub")] {
            let change = directory.map(|name| format!("cd {name};")).unwrap_or_default();
            let script = format!(r#"{change} "$@"; true"#);
            let expected =
                under(parent).args(["bash", "-c", &script, "bash"]).args(*probe).succeeds();
            let cwd = directory.map_or("null".into(), |name| format!("{name:?}"));
            for effect in EFFECTS {
                let io =
                    format!("let it = {{ argv = builtins.tail args; cwd = {cwd}; }}; in {effect}");
                let ours = home.script(&io);
                let got = under(parent)
                    .arg(ours.get_program())
                    .args(ours.get_args())
                    .args(*probe)
                    .succeeds();
                assert_eq!(comparable(&got), comparable(&expected), "{parent}: {effect} in {cwd}");
            }
        }
    }
}

#[test]
fn a_closed_standard_stream_is_not_taken_by_a_file() {
    intended("Closed streams");
    let home = Home::new();
    let io = r#"io.withLock "lock" (do [ (io.println "out") (io.eprintln "err") (io.run [ "sh" "-c" "cat; echo a; echo b >&2" ]) ])"#;
    let script = home.script(io);
    let mut parent = home.command("sh");
    parent.args(["-c", r#""$@" <&- >&- 2>&- && cat lock"#, "sh"]).arg(script.get_program());
    assert_eq!(parent.args(script.get_args()).succeeds(), "");
}

#[test]
fn output_to_a_pipe_that_does_not_block_is_whole() {
    let home = Home::new();
    let (mut reader, writer) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(writer.as_fd(), true).unwrap();
    let io = r#"let text = toString (lists.range 100000 199999); in
        do [ (io.writeFile "text" text) (io.print text) (io.writeFile "/dev/stdout" text) (io.copy "text" "/dev/stdout") ]"#;
    let mut script = home.script(io).stdout(writer).spawn().unwrap();
    wait_until("the pipe was full", || rustix::io::ioctl_fionread(&reader).unwrap() >= 60_000);
    let mut output = String::new();
    reader.read_to_string(&mut output).unwrap();
    assert!(script.wait().unwrap().success());
    assert!(output == std::fs::read_to_string(home.path().join("text")).unwrap().repeat(3));
}

/// That is how `sudo -u` leaves it, in a home that only its owner may enter.
#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_working_directory_that_cannot_be_reached_can_still_be_used() {
    in_mount_namespace(|namespace| {
        let system = namespace.mount("system", "");
        let io = r#"do [ (io.mkdir "d/e") (io.writeFile "d/f" "1") (io.writeFile "d/f" "2") (io.copy "d" "g")
            (io.copy "d" "g") (io.symlink "g/f" "l") (io.symlink "d/f" "l") (io.removeTree "g")
            (io.run { argv = [ "cat" ]; stdin.file = "l"; stdout.file = "h"; })
            (bind (sequence [ (io.readFile "h") (io.glob "**") (io.pathExists "g") ]) (all: io.print (toString all))) ]"#;
        let script = namespace.script(io, system.path());
        let mut parent = namespace.command("sh", system.path());
        let enter = r#"mkdir -p closed/open && cd closed/open && chmod 0 .. && exec "$@""#;
        parent.args(["-c", enter, "sh"]).arg(script.get_program()).args(script.get_args());
        assert_eq!(parent.succeeds(), "2 d d/e d/f h l ");
    });
}
