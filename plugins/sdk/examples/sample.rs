//! A plugin in Rust. `cargo build -p nix-exec-sdk --example sample` makes `libsample.so`, and
//! `lib.dlopen ./libsample.so "map_lines" [ ./file builtins.stringLength ]` calls it.

use std::cell::Cell;

use nix_exec_sdk::{Error, Result, Store, Value, export};

export!(map_lines, output_size, new_counter, count, memoize);

/// Calls a Nix function on each line of a file.
fn map_lines([file, function]: [Value; 2]) -> Result<Value> {
    let text = std::fs::read_to_string(file.as_path()?)?;
    let results = text.lines().map(|line| function.call(&[Value::string(line)?]));
    Value::list(&results.collect::<Result<Vec<_>>>()?)
}

/// Builds a derivation whose output is a file, and measures that.
fn output_size([derivation]: [Value; 1]) -> Result<Value> {
    let file = Store::open()?.real_path(&derivation.realise()?)?;
    Value::int(file.metadata()?.len().try_into()?)
}

/// State that lasts from one effect to the next, and that Nix code cannot look into.
struct Counter(Cell<i64>);

fn new_counter([start]: [Value; 1]) -> Result<Value> {
    Value::external("counter", Counter(start.as_int()?.into()))
}

fn count([counter]: [Value; 1]) -> Result<Value> {
    let counter = counter.as_external::<Counter>()?;
    let next = counter.0.get().checked_add(1).ok_or_else(|| Error::new("the counter is full"))?;
    Value::int(counter.0.replace(next))
}

/// Makes a function of strings remember its results.
fn memoize([function]: [Value; 1]) -> Result<Value> {
    let known = std::cell::RefCell::new(std::collections::HashMap::new());
    Value::function("memoized", move |[argument]| {
        let (key, result) = (argument.as_bytes()?, function.call_lazily(&argument)?);
        Ok(known.borrow_mut().entry(key).or_insert(result).clone())
    })
}
