//! What to tell those who look for a name in the wrong part of `lib`, or who take an IO value for
//! its result.

use bstr::ByteSlice;
use nix_exec_evaluator::{Attrs, Builtin, Evaluator, Value};
use nix_exec_io_monad::is_io;

use crate::effects::exposed_lib;
use crate::impure::EXPERIMENTAL;

/// The sets in `lib`, each with whether it is a part of the one in Nixpkgs by that name.
const PARTS: [(&str, bool); 7] = [
    ("io", false),
    ("strings", true),
    ("lists", true),
    ("attrsets", true),
    ("time", false),
    ("parse", false),
    ("builtins", false),
];

/// The hint for a name that `set` lacks, if that is `builtins`, `lib` or a set in it.
/// `near` is the usual one.
pub(super) fn on_missing(
    ev: &Evaluator,
    set: Attrs,
    name: &[u8],
    near: Option<&str>,
) -> Option<String> {
    let (lib, set) = (exposed_lib(ev), Value::from(set));
    if set.is(ev.builtins().into()) {
        return on_missing_builtin(name);
    }
    let get = |set: Value, name: &[u8]| {
        set.as_attrs()?.iter().find(|attr| *ev.name(attr.name) == *name).map(|attr| attr.value)
    };
    let part = |name: &str| get(lib, name.as_bytes());
    let difference = if set.is(lib) {
        Some("this is the 'lib' of nix-exec, not Nixpkgs' 'lib'".to_owned())
    } else {
        let is_set = |name| part(name).and_then(Value::peek).is_some_and(|it| it.is(set));
        let (name, is_from_nixpkgs) = PARTS.into_iter().find(|it| is_set(it.0))?;
        is_from_nixpkgs.then(|| {
            format!(
                "this is not Nixpkgs' 'lib.{name}', and has only the most used of its functions"
            )
        })
    };

    let parts = PARTS.iter().filter_map(|it| Some((format!("lib.{}", it.0), part(it.0)?)));
    let homes = [("lib".into(), lib)].into_iter().chain(parts);
    let places: Vec<_> = (homes.chain([("builtins".into(), ev.builtins().into())]))
        .filter(|&(_, home)| ev.force(home).is_ok_and(|home| get(home, name).is_some()))
        .map(|(home, _)| format!("'{home}.{}'", name.as_bstr()))
        .collect();
    if !places.is_empty() {
        return Some(format!("did you mean {}?", places.join(" or ")));
    }
    difference.map(|it| near.map_or_else(|| it.clone(), |near| format!("{near}\n{it}")))
}

/// Why a builtin that exists is not there.
fn on_missing_builtin(name: &[u8]) -> Option<String> {
    if matches!(name, b"currentSystem" | b"currentTime") {
        return Some("pure evaluation, as of a flake, lacks it; try '--impure'".into());
    }
    let has_it = |builtins: &[Builtin]| builtins.iter().any(|it| it.name().as_bytes() == name);
    let (feature, _) = EXPERIMENTAL.iter().find(|(_, builtins)| has_it(builtins))?;
    Some(format!("it is experimental; try '--extra-experimental-features {feature}'"))
}

/// The hint for a value that is used as what it is not.
pub(super) fn on_misuse(value: Value) -> Option<String> {
    is_io(value).then(|| {
        "an IO value is not its result; it must be bound first:\n\
         lib.do [ { result = IO; } ({ result }: …) ]  or  lib.bind IO (result: …)"
            .into()
    })
}
