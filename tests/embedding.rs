//! The interface for embedders.

use std::collections::BTreeMap;

use nix_exec::Engine;

use crate::support::{Home, assert_contains};

#[path = "../examples/embed.rs"]
mod example;

fn engine() -> Engine {
    let halve = |n: u8| if n.is_multiple_of(2) { Ok(n / 2) } else { Err("it is odd") };
    Engine::new().unwrap().setting("store", "dummy://").effect("halve", halve)
}

#[test]
fn the_example_runs() {
    example::main().unwrap();
}

#[test]
fn results_are_owned_and_typed() {
    let result: BTreeMap<String, Option<f64>> =
        engine().evaluate("{ a = 0.5; b = null; }").unwrap();
    assert_eq!(result, [("a".into(), Some(0.5)), ("b".into(), None)].into());
    let error = engine().evaluate::<u8>("300").unwrap_err();
    assert_contains(&error.to_string(), "the result is not as expected");
    assert_eq!(
        engine().setting("system", "odd").evaluate::<String>("__currentSystem").unwrap(),
        "odd"
    );
}

#[test]
fn an_effects_failure_is_caught_or_reported() {
    let home = Home::new();
    let script = "{ args, lib }: lib.mapM (n: lib.map (it: it.error or { }) (lib.try (lib.io.halve n))) [ 2 3 300 ]";
    let errors: Vec<BTreeMap<String, String>> =
        engine().run_file(home.write("a.nix", script), &[]).unwrap();
    assert!(errors[0].is_empty());
    assert_eq!(
        (&*errors[1]["kind"], &*errors[1]["message"]),
        ("custom", "'halve' failed: it is odd")
    );
    assert_contains(&errors[2]["message"], "expected u8");

    let error = engine().run::<u8>("{ args, lib }: lib.io.halve 3", &[]).unwrap_err();
    assert_contains(&error.to_string(), "«string»:1:16");
    assert_eq!(engine().run::<()>("{ args, lib }: lib.io.exit 7", &[]).unwrap_err().status(), 7);
}
