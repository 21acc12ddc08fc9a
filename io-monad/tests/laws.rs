//! The monad laws, for random IO values: both sides must perform the same effects in the same
//! order and end in the same way.

use std::cell::RefCell;

use nix_exec_evaluator::{Evaluator, Isolated, Options, Origin};
use nix_exec_io_monad::{COMBINATORS, Effect, Runtime, Unobserved};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

thread_local! {
    static PERFORMED: RefCell<Vec<i64>> = const { RefCell::new(Vec::new()) };
}

/// Notes its argument, and yields how many effects there have been.
static NOTE: Effect = Effect::unary("note", |ev, number| {
    let number = ev.force_int(number)?;
    PERFORMED.with_borrow_mut(|performed| {
        performed.push(number);
        Ok(ev.int(performed.len() as i64).into())
    })
});

fn observe(io: &str) -> (Vec<i64>, Result<i64, String>) {
    let source = format!("with builtins; let x = 0; in {io}");
    let outcome = Evaluator::run(Isolated, Options::default(), |ev| {
        ev.define_builtins(COMBINATORS, [("note", NOTE.to_value(ev))]);
        let io = ev.parse(source, Origin::text("law", "/")).unwrap();
        ev.force_int(Runtime::new(Unobserved).run(ev, io)?)
    });
    let outcome = outcome.unwrap().map_err(|error| error.to_string());
    assert!(
        outcome.as_ref().err().is_none_or(|message| message.starts_with("failure")),
        "{io}: {outcome:?}"
    );
    (PERFORMED.take(), outcome)
}

/// An IO value that yields an integer, and may use the integer `x`.
fn io() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        4 => (0..100).prop_map(|n| format!("(note (x + {n}))")),
        3 => (0..100).prop_map(|n| format!("(unit (x - {n}))")),
        1 => (0..100).prop_map(|n| format!("(fail \"failure {n}\")")),
    ];
    leaf.prop_recursive(4, 24, 3, |io| {
        ([io.clone(), io.clone(), io], 0..9).prop_map(|([a, b, c], form)| match form {
            0 => format!("(bind {a} (x: {b}))"),
            1 => format!("(map (x: x + 1) {a})"),
            2 => format!("(join (map (x: {b}) {a}))"),
            3 => {
                format!("(bind (try {a}) (tried: if tried.success then unit tried.value else {b}))")
            }
            4 => format!("(bracket {a} (x: {b}) (x: {c}))"),
            5 => format!("(bind (sequence [ {a} {b} ]) (foldM (x: y: map (add y) {c}) 0))"),
            6 => format!("(do [ {{ x = {a}; }} {b} ({{ x }}: {c}) ])"),
            7 => format!("(bind (parallel 1 [ {a} {b} ]) (foldM (x: y: note (x + y)) 0))"),
            _ => format!("(bind (mapM (x: {a}) [ 1 2 ]) (_: {b}))"),
        })
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(100) })]

    #[test]
    fn unit_is_a_left_identity(a in 0..100, f in io()) {
        prop_assert_eq!(observe(&format!("bind (unit {a}) (x: {f})")), observe(&format!("(x: {f}) {a}")));
    }

    #[test]
    fn unit_is_a_right_identity(m in io()) {
        prop_assert_eq!(observe(&format!("bind {m} unit")), observe(&m));
    }

    #[test]
    fn bind_is_associative(m in io(), f in io(), g in io()) {
        let left = format!("bind (bind {m} (x: {f})) (x: {g})");
        prop_assert_eq!(observe(&left), observe(&format!("bind {m} (x: bind {f} (x: {g}))")));
    }

    #[test]
    fn bind_is_join_of_map(m in io(), f in io()) {
        prop_assert_eq!(observe(&format!("bind {m} (x: {f})")), observe(&format!("join (map (x: {f}) {m})")));
    }

    #[test]
    fn map_keeps_identity_and_composition(m in io()) {
        prop_assert_eq!(observe(&format!("map (x: x) {m}")), observe(&m));
        let composed = format!("map (x: 2 * (x + 1)) {m}");
        prop_assert_eq!(observe(&format!("map (mul 2) (map (add 1) {m})")), observe(&composed));
    }
}

#[test]
fn the_order_of_effects_is_observed() {
    assert_eq!(observe("bind (note 7) (x: note (x + 10))"), (vec![7, 11], Ok(2)));
}
