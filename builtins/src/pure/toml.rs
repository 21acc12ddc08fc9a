//! TOML.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use toml::de::{DeTable, DeValue};

use super::attrs::data_name;
use super::encoding::encoding_hint;
use super::strings::without_nulls;

pub(crate) static BUILTINS: &[Builtin] =
    &[Builtin::unary("fromTOML", |ev, text| from_toml(ev, &ev.force_plain_string(text)?, false))
        .global()];

pub(crate) static WITH_TIMESTAMPS: &[Builtin] =
    &[Builtin::unary("fromTOML", |ev, text| from_toml(ev, &ev.force_plain_string(text)?, true))
        .global()];

pub(crate) fn from_toml(ev: &Evaluator, text: &[u8], takes_times: bool) -> Result<Value> {
    let text =
        str::from_utf8(text).map_err(|error| invalid(error).with_hint(encoding_hint(text)))?;
    let table = DeTable::parse(text).map_err(invalid)?;
    convert(ev, &DeValue::Table(table.into_inner()), takes_times)
}

fn invalid(reason: impl std::fmt::Display) -> Error {
    Error::other(format!("while parsing TOML: {reason}"))
}

fn checked(text: &str) -> Result<&str> {
    without_nulls(text).map_err(invalid)
}

fn convert(ev: &Evaluator, value: &DeValue, takes_times: bool) -> Result<Value> {
    ev.check_stack()?;
    Ok(match value {
        DeValue::Boolean(bool) => (*bool).into(),
        DeValue::String(text) => ev.string(checked(text)?),
        DeValue::Integer(int) => {
            ev.int(i64::from_str_radix(int.as_str(), int.radix()).map_err(invalid)?)
        }
        DeValue::Float(float) => ev.float(float.as_str().parse().map_err(invalid)?),
        DeValue::Datetime(time) if takes_times => {
            ev.attrs([("_type", ev.string("timestamp")), ("value", ev.string(time.to_string()))])
        }
        DeValue::Datetime(_) => {
            let hint = "add '--extra-experimental-features parse-toml-timestamps' to read them";
            return Err(invalid("Dates and times are not supported").with_hint(hint.to_owned()));
        }
        DeValue::Array(items) => {
            let mut list = ev.root_vec();
            for item in items.iter() {
                list.push(convert(ev, item.get_ref(), takes_times)?);
            }
            ev.list(&list)
        }
        DeValue::Table(table) => {
            let mut set = ev.attrs_builder();
            for (name, value) in table {
                set.insert(
                    data_name(ev, checked(name.get_ref())?),
                    convert(ev, value.get_ref(), takes_times)?,
                );
            }
            set.finish(ev)
        }
    })
}
