//! TOML.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use toml::de::{DeTable, DeValue};

use crate::Session;
use crate::attrs::data_name;
use crate::files::encoding_hint;
use crate::strings::without_nulls;

pub(crate) static BUILTINS: &[Builtin] = &[Builtin::unary("fromTOML", |ev, text| {
    let text = ev.force_plain_string(text)?;
    let text =
        str::from_utf8(&text).map_err(|error| invalid(error).with_hint(encoding_hint(&text)))?;
    let table = DeTable::parse(text).map_err(invalid)?;
    convert(ev, &DeValue::Table(table.into_inner()))
})
.global()];

fn invalid(reason: impl std::fmt::Display) -> Error {
    Error::other(format!("while parsing TOML: {reason}"))
}

fn checked(text: &str) -> Result<&str> {
    without_nulls(text).map_err(invalid)
}

fn convert(ev: &Evaluator, value: &DeValue) -> Result<Value> {
    ev.check_stack()?;
    Ok(match value {
        DeValue::Boolean(bool) => (*bool).into(),
        DeValue::String(text) => ev.string(checked(text)?),
        DeValue::Integer(int) => {
            ev.int(i64::from_str_radix(int.as_str(), int.radix()).map_err(invalid)?)
        }
        DeValue::Float(float) => ev.float(float.as_str().parse().map_err(invalid)?),
        DeValue::Datetime(time)
            if Session::of(ev).config().settings.has_feature("parse-toml-timestamps") =>
        {
            ev.attrs([("_type", ev.string("timestamp")), ("value", ev.string(time.to_string()))])
        }
        DeValue::Datetime(_) => {
            let hint = "add '--extra-experimental-features parse-toml-timestamps' to read them";
            return Err(invalid("Dates and times are not supported").with_hint(hint.to_owned()));
        }
        DeValue::Array(items) => {
            let mut list = ev.root_vec();
            for item in items.iter() {
                list.push(convert(ev, item.get_ref())?);
            }
            ev.list(&list)
        }
        DeValue::Table(table) => {
            let mut set = ev.attrs_builder();
            for (name, value) in table {
                set.insert(data_name(ev, checked(name.get_ref())?), convert(ev, value.get_ref())?);
            }
            set.finish(ev)
        }
    })
}
