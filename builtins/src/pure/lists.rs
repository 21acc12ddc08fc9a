//! Lists.

use nix_exec_evaluator::{Builtin, Error, Evaluator, List, Result, Symbol, Type, Value};

type Forcing = &'static [(usize, Option<Type>)];
pub(crate) const LIST_SECOND: Forcing = &[(1, Some(Type::List))];
pub(crate) const FUNCTION_AND_LIST: Forcing = &[(0, Some(Type::Function)), (1, Some(Type::List))];

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("length", |ev, list| Ok(ev.int(ev.force_list(list)?.len() as i64))).strict(),
    Builtin::unary("head", |ev, list| ev.force_list(list)?.get(0).ok_or_else(|| empty("head")))
        .strict(),
    Builtin::unary("tail", |ev, list| ev.tail(ev.force_list(list)?).ok_or_else(|| empty("tail")))
        .strict(),
    Builtin::binary("elemAt", |ev, list, index| {
        let (index, list) = (ev.force_int(index)?, ev.force_list(list)?);
        list.get(index as usize).ok_or_else(|| {
            let size = list.len();
            Error::other(format!(
                "'builtins.elemAt' called with index {index} on a list of size {size}"
            ))
        })
    })
    .forcing(&[(1, Some(Type::Int)), (0, Some(Type::List))]),
    Builtin::binary("elem", |ev, wanted, list| {
        any(ev.force_list(list)?, |item| ev.equal_items(wanted, item)).map(Value::from)
    })
    .forcing(LIST_SECOND),
    Builtin::binary("any", |ev, test, list| {
        let (test, list) = (ev.force_function(test)?, ev.force_list(list)?);
        any(list, |item| passes(ev, test, item)).map(Value::from)
    })
    .forcing(FUNCTION_AND_LIST),
    Builtin::binary("all", |ev, test, list| {
        let (test, list) = (ev.force_function(test)?, ev.force_list(list)?);
        Ok((!any(list, |item| Ok(!passes(ev, test, item)?))?).into())
    })
    .forcing(FUNCTION_AND_LIST),
    Builtin::binary("genList", |ev, function, length| {
        let length = ev.force_int(length)?;
        let length = u32::try_from(length)
            .map_err(|_| Error::other(format!("cannot create list of size {length}")))?;
        let function = ev.force_function(function)?;
        Ok(ev.list_with(length as usize, |index| ev.delay(function, [ev.int(index as i64)])))
    })
    .forcing(&[(1, Some(Type::Int))]),
    Builtin::binary("map", |ev, function, list| {
        let list = ev.force_list(list)?;
        let function = if list.is_empty() { function } else { ev.force_function(function)? };
        Ok(ev.list_of(list.iter().map(|item| ev.delay(function, [item]))))
    })
    .forcing(LIST_SECOND)
    .global(),
    Builtin::binary("filter", |ev, test, list| {
        let list = ev.force_list(list)?;
        let test = if list.is_empty() { test } else { ev.force_function(test)? };
        let mut kept = ev.root_vec();
        for item in list.iter() {
            if passes(ev, test, item)? {
                kept.push(item);
            }
        }
        Ok(if kept.len() == list.len() { list.into() } else { ev.list(&kept) })
    })
    .forcing(LIST_SECOND),
    Builtin::binary("partition", |ev, test, list| {
        let (test, list) = (ev.force_function(test)?, ev.force_list(list)?);
        let (mut right, mut wrong) = (ev.root_vec(), ev.root_vec());
        for item in list.iter() {
            ev.force(item)?;
            if passes(ev, test, item)? { &mut right } else { &mut wrong }.push(item);
        }
        let mut result = ev.attrs_builder();
        result.insert(Symbol::RIGHT, ev.list(&right));
        result.insert(Symbol::WRONG, ev.list(&wrong));
        Ok(result.finish(ev))
    })
    .forcing(FUNCTION_AND_LIST),
    Builtin::ternary("foldl'", |ev, function, start, list| {
        let (function, list) = (ev.force_function(function)?, ev.force_list(list)?);
        list.iter().try_fold(start, |so_far, item| Ok(ev.cell(ev.call(function, &[so_far, item])?)))
    })
    .forcing(&[(0, Some(Type::Function)), (2, Some(Type::List))]),
    Builtin::unary("concatLists", |ev, lists| {
        let mut forced = ev.root_vec();
        for list in ev.force_list(lists)?.iter() {
            forced.push(ev.force_list(list)?.into());
        }
        Ok(ev.concat_lists(&forced))
    })
    .strict(),
    Builtin::binary("concatMap", |ev, function, list| {
        let (function, list) = (ev.force_function(function)?, ev.force_list(list)?);
        let mut items = ev.root_vec();
        for item in list.iter() {
            items.extend(ev.force_list(ev.call(function, &[item])?)?.iter());
        }
        Ok(ev.list(&items))
    })
    .forcing(FUNCTION_AND_LIST),
];

fn empty(builtin: &str) -> Error {
    Error::other(format!("'builtins.{builtin}' called on an empty list"))
}

#[inline(always)]
fn passes(ev: &Evaluator, test: Value, item: Value) -> Result<bool> {
    ev.force_bool(ev.call(test, &[item])?)
}

#[inline(always)]
fn any(list: List, mut test: impl FnMut(Value) -> Result<bool>) -> Result<bool> {
    for item in list.iter() {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}
