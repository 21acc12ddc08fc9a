//! `--ask`, in a real terminal.

use std::fs::File;

use super::{home, restricted};
use crate::support::terminal::Terminal;
use crate::support::{Run, assert_contains};

const QUESTION: &str = "[a]lways: ";

#[test]
fn yes_is_for_once_always_is_for_good_and_standard_input_is_no_answer() {
    let home = home();
    home.write("app/other.nix", "builtins.readFile ../open/file + builtins.getEnv \"A\"");
    let io = r#"let show = m: bind (try m) (it: io.println "<${it.value or it.error.kind}>"); in mapM show [
        (io.readFile "closed/file") (io.readFile "closed/file")
        (io.readFile "open/file") (io.readFile "open/file") (io.evaluate { file = ./other.nix; }) io.readLine ]"#;
    let input = File::open(home.write("input", "yes\n")).unwrap();
    let mut terminal =
        Terminal::start(restricted(&home, &["--ask", "build"], io).env("A", "!"), Some(input));
    let root = home.path().display();
    let first = format!(
        "'readFile' at {root}/app/main.nix:2:10 needs permission to read '{root}/closed/file'"
    );
    assert_contains(&terminal.expect(QUESTION), &first);
    terminal.send("perhaps\n").expect(QUESTION);
    for (answer, outcome) in [("y\n", "<secret>"), ("no\n", "<permission>")] {
        terminal.send(answer);
        assert_contains(&terminal.expect(QUESTION), outcome);
    }
    let last = terminal.send("always\n").expect(QUESTION);
    assert_contains(&last, "<open>\r\n<open>");
    assert_contains(
        &last,
        &format!(
            "evaluation near {root}/app/other.nix:1:34 needs permission to see the variable 'A'"
        ),
    );
    terminal.send("y\n").expect("<open!>\r\n<yes>");
    terminal.expect(&format!(
        "pass --allow read={root}/open/file,{root}/closed/file --allow env=A --allow build"
    ));
    assert!(terminal.end().success());
}

#[test]
fn a_request_cannot_draw_on_the_terminal() {
    let home = home();
    let io = r#"io.run [ (builtins.fromJSON ''"a\u001b[2J\r\u009b\u202e"'') (builtins.fromJSON ''"\u009b\u007f"'') ]"#;
    let mut terminal = Terminal::start(&mut restricted(&home, &["--ask"], io), None);
    terminal.expect("'run' at");
    let question = terminal.expect(QUESTION).replace("\r\n", "");
    assert_contains(&question, r"a\u{1b}[2J\r\u{9b}\u{202e}");
    assert!(question.chars().all(|it| it.is_ascii() && !it.is_control()), "{question:?}");
    terminal.send("\n");
    assert_eq!(terminal.end().code(), Some(1));
}

#[test]
fn without_a_terminal_it_refuses() {
    let home = home();
    restricted(&home, &[], "io.readFile \"open/file\"");
    let mut command = home.command("setsid");
    command.args(["--wait", crate::support::NIX_EXEC, "--ask", "app/main.nix"]);
    assert_contains(&command.fails_with(1), "there is no terminal to ask on");
}

#[test]
fn what_was_typed_before_the_question_is_no_answer() {
    let home = home();
    let io = r#"do [ io.readLine (io.readFile "closed/file") ]"#;
    let mut terminal = Terminal::start(&mut restricted(&home, &["--ask"], io), None);
    terminal.send("first line\nalways\n").expect(QUESTION);
    terminal.send("no\n").expect("which was refused");
}
