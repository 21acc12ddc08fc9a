//! Attribute sets.

use nix_exec_evaluator::{Attr, Attrs, Builtin, Evaluator, Result, Symbol, Type, Value};
use rustc_hash::FxHashSet;

use super::lists::FUNCTION_AND_LIST;

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("attrNames", |ev, set| {
        Ok(ev.list_of(ev.sorted_attrs(ev.force_attrs(set)?).map(|attr| ev.name(attr.name).into())))
    })
    .strict(),
    Builtin::unary("attrValues", |ev, set| {
        Ok(ev.list_of(ev.sorted_attrs(ev.force_attrs(set)?).map(|attr| attr.value)))
    })
    .strict(),
    Builtin::binary("hasAttr", |ev, name, set| Ok(find(ev, name, set)?.is_some().into())).strict(),
    Builtin::binary("getAttr", |ev, name, set| match find(ev, name, set)? {
        Some(attr) => Ok(attr.value),
        None => Err(ev.missing_attribute(ev.force_attrs(set)?, &ev.force_string(name)?)),
    })
    .strict(),
    Builtin::binary("unsafeGetAttrPos", |ev, name, set| {
        Ok(find(ev, name, set)?.map_or(Value::NULL, |attr| ev.position_value(attr.pos)))
    })
    .strict(),
    Builtin::binary("catAttrs", |ev, name, sets| {
        let (name, mut values) = (ev.dynamic_symbol(ev.force_plain_string(name)?), ev.root_vec());
        for set in ev.force_list(sets)?.iter() {
            values.extend(ev.force_attrs(set)?.get(name));
        }
        Ok(ev.list(&values))
    })
    .strict(),
    Builtin::binary("removeAttrs", |ev, set, names| {
        let (set, names) = (ev.force_attrs(set)?, ev.force_list(names)?);
        let mut unwanted = Vec::with_capacity(names.len());
        for name in names.iter() {
            unwanted.extend(ev.known_symbol(ev.force_plain_string(name)?));
        }
        Ok(ev.without(set, &unwanted).into())
    })
    .forcing(&[(0, Some(Type::Attrs)), (1, Some(Type::List))])
    .global(),
    Builtin::binary("intersectAttrs", |ev, names, set| {
        let (names, set, mut common) =
            (ev.force_attrs(names)?, ev.force_attrs(set)?, ev.attrs_builder());
        if names.len() < set.len() {
            common.extend(names.iter().filter_map(|attr| set.attr(attr.name)));
        } else {
            common.extend(set.iter().filter(|attr| names.get(attr.name).is_some()));
        }
        Ok(common.finish(ev))
    })
    .forcing(&[(0, Some(Type::Attrs)), (1, Some(Type::Attrs))]),
    Builtin::unary("listToAttrs", |ev, pairs| {
        let (pairs, mut set) = (ev.force_list(pairs)?, ev.attrs_builder());
        // The names of the first `noted` pairs.
        let (mut names, mut noted) = (FxHashSet::default(), 0);
        for (index, pair) in pairs.iter().enumerate() {
            let pair = ev.force_attrs(pair)?;
            let name = name_in(ev, pair)?;
            if let Some(value) = pair.attr(Symbol::VALUE) {
                set.push(Attr { name, ..value });
                continue;
            }
            // Only the first pair of each name needs a value.
            for earlier in (noted..index).filter_map(|index| pairs.get(index)) {
                names.insert(name_in(ev, ev.force_attrs(earlier)?)?);
            }
            noted = index;
            if !names.contains(&name) {
                return Err(ev.missing_attribute(pair, b"value"));
            }
        }
        Ok(set.finish(ev))
    })
    .strict(),
    Builtin::binary("mapAttrs", |ev, function, set| {
        let set = ev.force_attrs(set)?;
        Ok(ev.map_attrs(set, |attr| ev.delay(function, [ev.name(attr.name).into(), attr.value])))
    })
    .forcing(&[(1, Some(Type::Attrs))]),
    Builtin::binary("zipAttrsWith", |ev, function, sets| {
        let (function, sets) = (ev.force_function(function)?, ev.force_list(sets)?);
        let zipped = |name, values| ev.delay(function, [ev.name(name).into(), values]);
        if let Some(only) = sets.get(0).filter(|_| sets.len() == 1) {
            let only = ev.force_attrs(only)?;
            return Ok(
                ev.map_attrs(only, |attr| zipped(attr.name, ev.cell(ev.list(&[attr.value]))))
            );
        }
        let mut forced = ev.root_vec();
        for set in sets.iter() {
            forced.push(ev.force_attrs(set)?.into());
        }
        let attrs = forced.iter().filter_map(|set| set.as_attrs()).flat_map(|set| set.iter());
        let members = attrs.map(|attr| (attr.name, attr.value)).collect();
        Ok(group(ev, members, zipped))
    })
    .forcing(FUNCTION_AND_LIST),
    Builtin::binary("groupBy", |ev, function, list| {
        let (function, list) = (ev.force_function(function)?, ev.force_list(list)?);
        let name =
            |item| Ok(ev.dynamic_symbol(ev.force_plain_string(ev.call(function, &[item])?)?));
        let names = list.iter().map(name).collect::<Result<Vec<_>>>()?;
        Ok(group(ev, names.into_iter().zip(list.iter()).collect(), |_, items| items))
    })
    .forcing(FUNCTION_AND_LIST),
];

#[inline(always)]
fn name_in(ev: &Evaluator, pair: Attrs) -> Result<Symbol> {
    Ok(ev.dynamic_symbol(ev.force_plain_string(ev.select(pair, Symbol::NAME)?)?))
}

#[inline]
fn find(ev: &Evaluator, name: Value, set: Value) -> Result<Option<Attr>> {
    let (name, set) = (ev.force_plain_string(name)?, ev.force_attrs(set)?);
    Ok(ev.known_symbol(name).and_then(|name| set.attr(name)))
}

/// A set that has, for each name, what `value` makes of the list of its members.
fn group(
    ev: &Evaluator,
    mut members: Vec<(Symbol, Value)>,
    value: impl Fn(Symbol, Value) -> Value,
) -> Value {
    members.sort_by_key(|member| member.0);
    let mut set = ev.attrs_builder();
    for same in members.chunk_by(|one, other| one.0 == other.0) {
        let list = ev.cell(ev.list_with(same.len(), |index| same[index].1));
        set.insert(same[0].0, value(same[0].0, list));
    }
    set.finish(ev)
}

/// The symbol for a name that comes from data, and is freed with the sets that have it.
pub(crate) fn data_name(ev: &Evaluator, name: impl AsRef<[u8]>) -> Symbol {
    ev.dynamic_symbol(ev.string_with(name.as_ref(), Default::default()))
}
