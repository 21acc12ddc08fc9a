//! `--repl`, on a pipe and in a real terminal.

use std::fs::File;
use std::os::unix::process::ExitStatusExt;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::terminal::Terminal;
use crate::support::{Home, assert_contains, text};

const PROMPT: &str = "nix-exec> ";

/// The status, standard output and standard error.
fn piped(home: &Home, arguments: &[&str], input: &str) -> (i32, String, String) {
    let input = File::open(home.write("input", input)).unwrap();
    let output = home.nix_exec().arg("--repl").args(arguments).stdin(input).output().unwrap();
    (output.status.code().unwrap(), text(&output.stdout), text(&output.stderr))
}

#[test]
fn names_are_bound_and_io_values_are_run() {
    let input = r#"
        a = 1 +
          2
        a == 3
        # Only a comment.
        write = lib.io.appendFile "file" "x"
        write
        write
        text <- lib.io.readFile "file"
        line <- lib.io.readLine
for the script
        { inherit text line; "b c" = [ a (throw "no") ]; deep.er.and.deeper = 1; }
        lib.unit a
        :type write
        :p let it = { a.b.c.d = it; }; in it
        lib.io.exit 4
        a"#;
    let expected = r#"true
{ "b c" = [ 3 «error: no» ]; deep = { er = { and = { «1 more» }; }; }; line = "for the script"; text = "xx"; }
3
an IO value
{ a = { b = { c = { d = «repeated»; }; }; }; }
"#;
    assert_eq!(piped(&Home::new(), &[], input), (4, expected.into(), String::new()));
}

#[test]
fn an_error_keeps_the_bindings_and_shows_in_the_status() {
    let (status, output, errors) =
        piped(&Home::new(), &[], "a = 1\na <- lib.fail \"no\"\nb\n:tpye a\na\n[ a");
    assert_eq!((status, &*output), (1, "1\n"));
    for part in ["error: no", "undefined variable 'b'", "no command ':tpye'", "end of file"] {
        assert_contains(&errors, part);
    }
}

#[test]
fn files_are_loaded_and_reloaded() {
    let home = Home::new();
    home.write("part.nix", "1");
    home.write(
        "set.nix",
        "{ lib, other ? 0 }: {\n part = import ./part.nix;\n # Doubles it.\n twice = n: 2 * n; }",
    );
    home.write("script.nix", "{ args, lib }: lib.io.println \"ran\"");
    let input = "part\nlib.io.writeFile \"part.nix\" \"2\"\n:reload\npart\n:load script.nix\n0\nit\n:doc twice";
    let (status, output, errors) = piped(&home, &["set.nix"], input);
    assert_eq!(status, 0, "{errors}");
    assert!(output.starts_with("1\n2\n0\nran\nDoubles it.\n"), "{output}");
}

#[test]
fn a_derivation_is_built_and_a_restriction_holds() {
    let home = Home::new();
    let input = ":build (import <nix-exec/host>).writeText \"note\" \"text\"";
    let (status, output, errors) = piped(&home, &[], input);
    assert!(status == 0 && output.ends_with("-note\"\n"), "{output}{errors}");
    assert_contains(&piped(&home, &["--restrict"], "builtins.readFile ./input").2, "--allow read=");
}

#[test]
fn the_manual_has_every_effect() {
    let home = Home::new();
    let names = piped(&home, &[], "lib.io.print (toString (builtins.attrNames lib.io))").1;
    let names = names.split(' ').map(|name| format!("io.{name}"));
    let others = ["bind", "parse.json", "retry", "dlopen", "builtins.fetchgit", "time.format"];
    let input = String::from_iter(
        names.chain(others.map(String::from)).map(|it| format!("\"{it}\"\n:doc lib.{it}\n")),
    );
    let (status, output, _) = piped(&home, &[], &input);
    assert!(status == 0 && !output.contains("does not name it"), "{output}");
    assert_contains(&output, "`run command`\n  runs it on our streams");
    assert_contains(&output, "lib.io.http {");
}

/// Types a line, and waits for what it shows and for the next prompt.
#[track_caller]
fn answer(terminal: &mut Terminal, keys: &str, shown: &str) {
    terminal.send(keys).expect(shown);
    terminal.expect(PROMPT);
}

#[test]
fn a_terminal_has_editing_completion_history_and_interruption() {
    let home = Home::new();
    let start = || {
        let mut terminal = Terminal::start(home.nix_exec().arg("--repl"), None);
        terminal.expect(PROMPT);
        terminal
    };
    let mut terminal = start();
    answer(&mut terminal, "kept = { number = 4200; }\r", "\n");
    answer(&mut terminal, "+ 1\x01kep\t.nu\t \r", "4201\r\n");
    answer(&mut terminal, "[ (kept.number\r+ 2) ]\r", "[ 4202 ]");
    answer(&mut terminal, "never finished\x03", "\n");

    let slow = "let slow = n: if n == 0 then 0 else slow (n - 1) + slow (n - 1); in builtins.trace (6 * 7) (slow 60)\r";
    let asleep = "lib.bracket (lib.io.println (toString (6 * 7))) (_: lib.io.println (toString 43)) (_: lib.io.sleep 600)\r";
    for input in [slow, asleep, slow] {
        terminal.send(input).expect("42\r\n");
        answer(&mut terminal, "\x03", "interrupted");
    }
    answer(&mut terminal, "kept.number + 3\r", "4203");
    answer(&mut terminal, "5000 + 5\r", "5005");
    assert!(terminal.send("\x04").end().success());

    let mut terminal = start();
    answer(&mut terminal, "\x1b[A\r", "5005");
    kill_process(Pid::from_child(&terminal.child), Signal::TERM).unwrap();
    assert_eq!(terminal.end().signal(), Some(Signal::TERM.as_raw()));
}
