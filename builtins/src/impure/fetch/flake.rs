//! Flake references as text and as sets.

use nix_exec_evaluator::{Builtin, Error, Value};
use nix_exec_fetchers::{Attr, FlakeRef};

use super::tree::input_attrs;
use crate::world::IntoEval;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("parseFlakeRef", |ev, text| {
        let attrs = FlakeRef::parse(&ev.force_plain_string(text)?).into_eval()?.to_attrs();
        let value = |attr| match attr {
            Attr::String(text) => ev.string(text),
            Attr::Int(number) => ev.int(number as i64),
            Attr::Bool(flag) => Value::from(flag),
        };
        Ok(ev.attrs(attrs.into_iter().map(|(name, attr)| (name, value(attr)))))
    }),
    Builtin::unary("flakeRefToString", |ev, set| {
        let reference = FlakeRef::from_attrs(input_attrs(ev, ev.force_attrs(set)?, "flake ref")?);
        Ok(ev.string(reference.and_then(|reference| reference.to_url()).into_eval()?))
    }),
    Builtin::unary("getFlake", |_, _| {
        Err(Error::other("nix-exec does not support 'getFlake'")
            .with_hint("fetch the flake with 'fetchTree' and load it with flake-compat".to_owned()))
    }),
];
