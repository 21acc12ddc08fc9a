//! The parts of `lib` that are written in Nix. Each is a file whose value is a function of `lib`,
//! and is loaded when it is first used.

use nix_exec_evaluator::{Builtin, Evaluator, Value};

use crate::impure::import::load_file;
use crate::world::shipped;

const NAMES: [&str; 6] = ["attrsets", "cli", "lists", "retry", "strings", "time"];

static LOAD: Builtin = Builtin::unary("import", |ev, name| {
    let path = format!("{}{}.nix", shipped::HELPERS_FOLDER, ev.force_string(name)?);
    ev.call(load_file(ev, ev.path(path))?, &[super::exposed_lib(ev)])
});

pub(super) fn helpers(ev: &Evaluator) -> [(&'static str, Value); NAMES.len()] {
    NAMES.map(|name| (name, ev.delay((&LOAD).into(), [ev.string(name)])))
}
