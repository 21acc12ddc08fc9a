//! Presses Ctrl-C in a real pseudo-terminal.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::differences::intended;
use crate::support::terminal::Terminal;
use crate::support::{Home, wait_until};

const CTRL_C: &str = "\x03";

/// Each of these scripts for sh says `ready` on the terminal once the key may be pressed.
const DIES: &str = "echo ready >/dev/tty; exec sleep 600";
const GOES_ON: &str =
    "trap 'over=1' INT; echo ready >/dev/tty; until [ $over ]; do sleep 0.01; done; true";
const EXITS: &str = "trap 'exit 130' INT; echo ready >/dev/tty; while :; do sleep 0.01; done";
const CLEANS_UP: &str = r#"trap 'trap "" INT; sleep 0.3; echo done >cleaned; trap - INT; kill -INT $$' INT
    echo ready >/dev/tty; while :; do sleep 0.01; done"#;

fn sh(script: &str) -> String {
    format!(r#"[ "sh" "-c" {script:?} ]"#)
}

/// Starts a script that prints `went on` after `io`, and `released` however it ends.
fn start(home: &Home, io: &str) -> Terminal {
    let body = format!(r#"do [ (try ({io})) (io.println "went on") ]"#);
    let script = format!(r#"bracket (unit 1) (_: io.println "released") (_: {body})"#);
    Terminal::start(&mut home.script(&script), None)
}

/// Waits for the end of a script from [`start`], and tells whether it went on.
fn went_on(terminal: &mut Terminal) -> bool {
    let went_on = terminal.expect("released").contains("went on");
    let status = terminal.end();
    assert_eq!(status.signal(), (!went_on).then_some(libc::SIGINT));
    went_on
}

#[test]
fn the_script_goes_on_after_the_key_if_bash_does() {
    for script in [DIES, GOES_ON, EXITS, CLEANS_UP] {
        let home = Home::new();
        let mut bash = home.command("bash");
        let mut terminal = Terminal::start(bash.args(["-c", r#"sh -c "$0"; true"#, script]), None);
        terminal.expect("ready");
        // bash takes a key that comes before it has begun to wait for its own.
        let state = format!("/proc/{}/stat", terminal.child.id());
        wait_until("bash waited", || fs::read_to_string(&state).unwrap().contains(") S "));
        let expected = terminal.send(CTRL_C).end().success();
        assert_eq!(expected, [GOES_ON, EXITS].contains(&script));

        for effect in [
            "io.run it",
            "io.capture it",
            "io.output it",
            "io.foldLines (_: unit) 0 { command = it; }",
        ] {
            let home = Home::new();
            let mut terminal = start(&home, &format!("let it = {}; in {effect}", sh(script)));
            terminal.expect("ready");
            // A shell's `| while read` ends at the key too.
            let expected = expected && !effect.contains("foldLines");
            assert_eq!(went_on(terminal.send(CTRL_C)), expected, "{effect} of {script}");
            assert_eq!(home.path().join("cleaned").exists(), script == CLEANS_UP);
        }
    }
}

#[test]
fn keys_that_a_command_handles_do_not_add_up() {
    let home = Home::new();
    let counts = "trap 'echo handled' INT QUIT; echo ready; until [ -e over ]; do sleep 0.01; done 2>/dev/null";
    let mut terminal = start(&home, &format!("io.run {}", sh(&format!("ulimit -c 0; {counts}"))));
    terminal.expect("ready");
    terminal.send(CTRL_C).expect("handled");
    terminal.send("\x1c").expect("handled");
    // A second signal ends the script at once only after two seconds.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    terminal.send(CTRL_C).expect("handled");
    home.write("over", "");
    assert!(went_on(&mut terminal));
}

#[test]
fn the_key_is_the_scripts_again_after_a_command_has_ended() {
    let home = Home::new();
    let mut terminal = start(
        &home,
        &format!(r#"do [ (io.run {}) (io.println "asleep") (io.sleep 600) ]"#, sh(GOES_ON)),
    );
    terminal.expect("ready");
    terminal.send(CTRL_C).expect("asleep");
    assert!(!went_on(terminal.send(CTRL_C)));
}

#[test]
fn a_pipe_ends_the_script_only_after_its_last_stage_has_finished() {
    let home = Home::new();
    let pager = "trap '' INT; read first; echo ready; cat >/dev/null; read line </dev/tty; echo $line >saved";
    let mut terminal = start(
        &home,
        &format!("io.run {{ pipe = [ {} {} ]; }}", sh("echo; exec sleep 600"), sh(pager)),
    );
    terminal.expect("ready");
    terminal.send(CTRL_C).expect("^C");
    assert!(!went_on(terminal.send("my work\n")));
    assert_eq!(fs::read_to_string(home.path().join("saved")).unwrap(), "my work\n");
}

#[test]
fn a_command_that_is_cleaning_up_gets_time_before_sigterm() {
    let without_terminal = format!(r#"io.capture {{ argv = {}; stdin = ""; }}"#, sh(CLEANS_UP));
    let beside_another = format!("parallel 2 [ (io.run {}) (io.run {}) ]", sh(DIES), sh(CLEANS_UP));
    for (io, commands) in [(without_terminal, 1), (beside_another, 2)] {
        let home = Home::new();
        let mut terminal = start(&home, &io);
        (0..commands).for_each(|_| _ = terminal.expect("ready"));
        assert!(!went_on(terminal.send(CTRL_C)));
        assert!(home.path().join("cleaned").exists(), "{io}");
    }
}

#[test]
fn so_does_one_whose_whole_group_is_sent_the_signal() {
    let home = Home::new();
    let script =
        "trap 'sleep 0.3; echo >cleaned; exit 1' INT; echo >ready; while :; do sleep 0.01; done";
    let mut child =
        home.script(&format!("io.run {}", sh(script))).process_group(0).spawn().unwrap();
    wait_until("the command was ready", || home.path().join("ready").exists());
    kill_process_group(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGINT));
    assert!(home.path().join("cleaned").exists());
}

#[test]
fn a_signal_from_kill_is_always_the_scripts() {
    let home = Home::new();
    let mut terminal = start(&home, &format!("io.run {}", sh(DIES)));
    terminal.expect("ready");
    kill_process(Pid::from_child(&terminal.child), Signal::INT).unwrap();
    assert!(!went_on(&mut terminal));
}

#[test]
fn a_command_that_gives_up_at_the_key_replaces_no_file() {
    let home = Home::new();
    let file = home.write("out", "old");
    let command = sh(&format!("echo half; {EXITS}"));
    let mut terminal =
        start(&home, &format!(r#"io.run {{ argv = {command}; stdout.file = "out"; }}"#));
    terminal.expect("ready");
    assert!(went_on(terminal.send(CTRL_C)));
    assert_eq!(fs::read_to_string(file).unwrap(), "old");
}

#[test]
fn a_background_command_outlives_a_key_that_is_meant_for_another() {
    intended("Ignored signals");
    let home = Home::new();
    let stop = r#"(server.kill "INT") (bind server.wait (result: io.println "status ${toString result.status}"))"#;
    let io = format!(
        r#"io.withProcess [ "sleep" 600 ] (server: do [ (io.run {}) {stop} ])"#,
        sh(GOES_ON)
    );
    let mut terminal = start(&home, &io);
    terminal.expect("ready");
    terminal.send(CTRL_C).expect("status 143");
    assert!(went_on(&mut terminal));
}

#[test]
fn the_modes_are_restored_unless_the_command_has_exited_by_itself() {
    let raw = |then: &str| sh(&format!("stty raw -echo; echo >ready; {then}"));
    let until_ready = r#"(let wait = bind (io.pathExists "ready") (is: when (!is) wait); in wait)"#;
    for (io, is_restored) in [
        (format!("race [ (io.run {}) {until_ready} ]", raw("exec sleep 600")), true),
        (format!("io.withProcess {} (_: {until_ready})", raw("exec sleep 600")), true),
        (format!("io.run {}", raw("kill -KILL $$")), true),
        (format!("io.run {}", raw("exit 1")), false),
        (format!(r#"io.withProcess [ "sleep" 600 ] (_: io.run {})"#, raw("true")), false),
        // A shell with job control moves itself into the terminal's foreground.
        (
            format!(
                r#"race [ (io.run [ "bash" "--norc" "-ic" "stty raw; >ready; read" ]) {until_ready} ]"#
            ),
            true,
        ),
    ] {
        let home = Home::new();
        let modes = r#"io.output [ "stty" "-g" ]"#;
        let compared = format!(
            r#"do [ {{ before = {modes}; }} (try ({io})) {{ after = {modes}; }}
                ({{ before, after }}: io.println "restored: ${{builtins.toJSON (before == after)}}.") ]"#
        );
        let mut terminal = start(&home, &compared);
        terminal.expect("restored: ");
        assert_eq!(terminal.expect("."), is_restored.to_string(), "{io}");
    }
}

#[test]
fn the_modes_of_a_pager_are_left_to_it() {
    let home = Home::new();
    let until = |file: &str| format!("until [ -e {file} ]; do sleep 0.01; done");
    let script = home.script(&format!(
        r#"do [ (io.run {}) (io.withProcess [ "sleep" 600 ] (_: do [ (io.writeFile "saved" "") (io.sleep 0.3) ])) ]"#,
        sh(&until("paging"))
    ));
    let pager = format!("stty -icanon; >paging; {}; stty icanon", until("saved"));
    let line = format!(r#""$@" | {{ {pager}; }} </dev/tty; stty -a; echo end"#);
    let mut shell = home.command("sh");
    shell.args(["-c", &line, "sh"]).arg(script.get_program()).args(script.get_args());
    let modes = Terminal::start(&mut shell, None).expect("end\r");
    assert!(modes.contains(" icanon"), "{modes}");
}

#[test]
fn a_cancelled_read_of_the_terminal_takes_no_line() {
    let home = Home::new();
    let mut terminal = start(
        &home,
        r#"do [ (try (timeout 0.05 (io.readFile "/dev/tty"))) (io.run [ "sh" "-c" "echo ready; read a; echo got $a" ]) ]"#,
    );
    terminal.expect("ready");
    terminal.send("it\n").expect("got it");
}
