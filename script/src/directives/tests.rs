use nix_exec_evaluator::{Dialect, Program};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Script;

fn parse(text: &str) -> Result<Directives> {
    Directives::parse(text.as_bytes(), "#!")
}

fn texts(expressions: &[Expression]) -> Vec<&str> {
    expressions.iter().map(Expression::as_str).collect()
}

#[test]
fn lists_merge_and_an_item_may_span_lines() {
    let text = "#!runtimeInputs a ((b)) # why\ncode\n#! runtimeInputs\t(f [\n#!runtimeInputs c ]) d.e\n\
                #!runtimeFiles x  y\n#!runtimeFiles z\n #!runtimeFiles indented\n#!interpreter\n";
    let directives = parse(text).unwrap();
    assert_eq!(texts(&directives.runtime_inputs), ["a", "b", "f [\nc ]", "d.e"]);
    assert_eq!(directives.runtime_files, ["x", "y", "z"].map(PathBuf::from));
    assert_eq!(directives.interpreter, None);
}

#[test]
fn only_plain_names_are_packages() {
    let inputs = Expression::parse_list(b"jq (gcc) a.b pkgs null \"s\"").unwrap();
    assert_eq!(Vec::from_iter(inputs.iter().filter_map(Expression::name)), ["jq", "gcc"]);
}

#[test]
fn mistakes_name_their_line() {
    for (text, complaint) in [
        ("#!build a\n\n#!buildPhase b", "line 3: 'build' was given on line 1"),
        ("\n#!buildInputs (a", "line 2: in 'buildInputs': syntax error"),
        ("#!buildInputs a ] ++ [ b", "one list"),
        ("#!nixpkgsConfig true", "expected a set"),
        ("#!build a\0b", "NUL"),
        (&format!("#!buildInputs ({}a)", "a ++ ".repeat(1001)), "more than 2000 tokens"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
    assert!(Directives::parse(b"", "").is_err());
}

#[test]
fn the_deepest_expressions_fit_the_stack() {
    let nested =
        |open: &str, close: &str, depth| format!("{}a{}", open.repeat(depth), close.repeat(depth));
    for text in [nested("!", "", 1990), nested("a ++ ", "", 990), nested("a.a or ", "", 490)] {
        assert_eq!(Expression::parse(text.as_bytes()).unwrap().as_str(), text);
    }
    assert!(Expression::parse(nested("[", "]", 100_000).as_bytes()).is_err());
}

#[test]
fn only_near_names_are_misspellings() {
    let text =
        "#!/usr/bin/env nix-script\n#!runtimeInput a\n#!ghcFlags b\n#![allow(a, b)]\n#!build c";
    assert_eq!(
        Vec::from_iter(parse(text).unwrap().misspellings()),
        ["line 2: there is no directive 'runtimeInput'; did you mean 'runtimeInputs'?"]
    );
}

#[rustfmt::skip]
const PIECES: &[&str] = &[
    " ", " ", " ", "a", "jq", "pkgs", "or", "(", ")", "[", "]", "{", "}", "{ }", "(f x)", "\"", "''",
    "${", "${jq}", "$", "\\", "#", "/*", "*/", ".", ":", ";", "=", "++", "let", "in", "./a", "<a>",
    "1", "-", "\t", "\r", "é", "\u{feff}",
];

/// Directives whose values are made of Nix's tokens and of any bytes.
fn lines() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let piece = prop_oneof![
        30 => prop::sample::select(PIECES).prop_map(Vec::from),
        1 => any::<u8>().prop_filter("ends the line", |&byte| byte != b'\n').prop_map(|byte| vec![byte]),
    ];
    let line = (prop::sample::select(KEYS), prop::collection::vec(piece, 0..6))
        .prop_map(|(key, value)| [b"#!", key.as_bytes(), b" ", &value.concat()].concat());
    prop::collection::vec(line, 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn line_ends_and_a_byte_order_mark_change_nothing(lines in lines()) {
        let windows = ["\u{feff}".into(), bstr::join("\r\n", &lines), "\r\n".into()].concat();
        prop_assert_eq!(Directives::parse(&windows, "#!"), Directives::parse(&bstr::join("\n", &lines), "#!"));
    }

    #[test]
    fn what_is_accepted_becomes_json_and_a_function(lines in lines(), name in "[^/\0]{1,12}") {
        let Ok(mut directives) = Directives::parse(&bstr::join("\n", &lines), "#!") else { return Ok(()) };
        serde_json::from_str::<Value>(&directives.to_json()).unwrap();
        for input in directives.inputs() {
            let again = Expression::parse_list(format!("({})", input.as_str()).as_bytes());
            prop_assert_eq!(again, Ok(vec![input.clone()]));
        }
        directives.build_command.get_or_insert_default();
        let script = Script { invoked: "a".into(), folder: "/".into(), file: name.into(), has_root: false, directives };
        let function = script.export().unwrap();
        prop_assert_eq!(Program::compile(&function, Dialect::default()).err(), None, "{}", function.as_bstr());
    }
}
