//! Flake references as text and as sets.

use nix_exec_evaluator::Builtin;
use nix_exec_fetchers::FlakeRef;

use crate::impure::fetch::tree::{input_attrs, input_set};
use crate::world::IntoEval;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("parseFlakeRef", |ev, text| {
        let attrs = FlakeRef::parse(&ev.force_plain_string(text)?).into_eval()?.to_attrs();
        Ok(input_set(ev, attrs))
    }),
    Builtin::unary("flakeRefToString", |ev, set| {
        let reference = FlakeRef::from_attrs(input_attrs(ev, ev.force_attrs(set)?, "flake ref")?);
        Ok(ev.string(reference.and_then(|reference| reference.to_url()).into_eval()?))
    }),
];
