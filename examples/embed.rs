//! Embeds nix-exec: a script plans a backup, with an effect that this program supplies.
//!
//! Run it with `cargo run --example embed`.

use std::collections::BTreeMap;

use nix_exec::{Engine, EngineError};
use serde::Deserialize;

const SCRIPT: &str = r#"{ args, lib }:
  let
    plan = table: lib.map (size: { inherit table; compress = size > 100; }) (lib.io.tableSize table);
  in
  lib.parallel 4 (map plan (builtins.tail args))
"#;

#[derive(Deserialize)]
struct Step {
    table: String,
    compress: bool,
}

pub(crate) fn main() -> Result<(), EngineError> {
    let sizes = BTreeMap::from([("orders", 5000), ("users", 20)]);
    let engine =
        Engine::new()?.setting("store", "dummy://").effect("tableSize", move |name: String| {
            sizes.get(&*name).copied().ok_or(format!("there is no table '{name}'"))
        });
    for Step { table, compress } in engine.run::<Vec<Step>>(SCRIPT, &["orders", "users"])? {
        println!("{} {table}", if compress { "compress" } else { "copy" });
    }
    Ok(())
}
