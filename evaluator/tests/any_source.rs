//! Whatever the source, the answer is a value or an error that can be shown, and the short cuts and
//! the collector make no difference to it. `PROPTEST_CASES` asks for more cases.

use std::num::NonZeroU32;

use nix_exec_evaluator::{Evaluator, Isolated, Observed, Options, Origin, ReportStyle};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

const SOURCES: &[&str] = &[
    "let f = { a, b ? [ a c ], c ? 1, ... }@all: { inherit (all) a; b.c = b; ${\"d\"} = c + 1; }; in f { a = 2; }",
    "rec { a = 1; b = x: y: a + x * y; c = b 2 3; __overrides.a = 4; \"e${\"f\"}\" = with { g = a; }; g; }.c",
    "let s = ''\n  a${t}\n  ''${b}\n''; t = \"\\n$\" + \"c\"; p = /a/${t}/b; in assert s != t -> true; [ s p 1.5e3 ]",
    "let a = { b = 1; } // { c = a.b or 2; }; in if a ? c.d || !(a.c >= -1) then a:b else [ a.c ] ++ [ (let { body = 1; }) ]",
];

#[rustfmt::skip]
const TOKENS: &[&str] = &[
    " ", "\n", "\r", "#", "/*", "a", "b", " or ", "let ", " in ", "rec ", "with ", "inherit ", "1", ".", "(", ")", "[", "]",
    "{", "}", "${", "\"", "''", ";", ":", ",", "@", "?", "=", "!", "-", "+", "/", "<", ">", "~", "\\", "$", "'", "__curPos",
];

fn source() -> impl Strategy<Value = Vec<u8>> {
    let insertion = prop_oneof![
        4 => select(TOKENS).prop_map(|token| token.as_bytes().to_vec()),
        2 => Just(Vec::new()),
        1 => prop::collection::vec(any::<u8>(), 1..4),
    ];
    let edits = prop::collection::vec((any::<Index>(), 0..4usize, insertion), 0..4);
    (select(SOURCES), edits).prop_map(|(source, edits)| {
        let mut bytes = source.as_bytes().to_vec();
        for (at, removed, inserted) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + removed), inserted);
        }
        bytes
    })
}

fn outcome(source: &[u8], observed: Observed, stress: u32) -> Option<Vec<u8>> {
    let mut options = Options::default();
    (options.observed, options.stress_collector) = (observed, NonZeroU32::new(stress));
    options.max_call_depth = 100;
    let outcome = Evaluator::run(Isolated, options, |ev| {
        let value = ev.parse(source, Origin::file("/folder/file.nix"));
        let printed = value.and_then(|value| ev.print(ev.force_deeply(value)?));
        let style = ReportStyle { color: false, full_trace: true };
        printed.inspect_err(|error| assert!(ev.report(error, style).starts_with(b"error"))).ok()
    });
    outcome.unwrap()
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn short_cuts_and_collections_change_nothing(source in source()) {
        prop_assert_eq!(outcome(&source, Observed::Thunks, 0), outcome(&source, Observed::Sharing, 1));
    }
}

#[test]
fn the_sources_have_values_before_they_are_damaged() {
    for source in SOURCES {
        assert!(outcome(source.as_bytes(), Observed::Values, 0).is_some(), "{source}");
    }
}
