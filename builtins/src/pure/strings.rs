//! Strings, and the names of files as strings.

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Builtin, Coercion, Error, Evaluator, Result, Str, StringBuilder, Type, Value,
};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("toString", |ev, value| ev.coerce(value, Coercion::TO_STRING).map(Value::from))
        .strict()
        .global(),
    Builtin::unary("stringLength", |ev, string| {
        Ok(ev.int(ev.coerce(string, Coercion::INTERPOLATION)?.len() as i64))
    })
    .strict(),
    Builtin::ternary("substring", |ev, start, length, string| {
        let start = usize::try_from(ev.force_int(start)?)
            .map_err(|_| Error::other("negative start position in 'substring'"))?;
        let length = usize::try_from(ev.force_int(length)?).unwrap_or(usize::MAX);
        let string = ev.coerce(string, Coercion::INTERPOLATION)?;
        let rest = string.get(start..).unwrap_or_default();
        Ok(part(ev, string, &rest[..length.min(rest.len())]))
    })
    .strict(),
    Builtin::binary("concatStringsSep", |ev, separator, list| {
        let (separator, mut strings) = (ev.force_string(separator)?, ev.root_vec());
        for item in ev.force_list(list)?.iter() {
            strings.push(ev.coerce(item, Coercion::INTERPOLATION)?.into());
        }
        Ok(ev.join_strings(&strings, Some(separator)).into())
    })
    .forcing(&[(0, Some(Type::String)), (1, Some(Type::List))]),
    Builtin::ternary("replaceStrings", replace_strings)
        .forcing(&[(0, Some(Type::List)), (1, Some(Type::List))]),
    Builtin::unary("baseNameOf", |ev, path| {
        let path = ev.coerce(path, Coercion::IN_PLACE)?;
        Ok(part(ev, path, base_name(&path)))
    })
    .strict()
    .global(),
    Builtin::unary("dirOf", |ev, path| {
        if let Some(path) = ev.force(path)?.as_path() {
            return Ok(ev.path([&*path, b"/.."].concat()).into());
        }
        let path = ev.coerce(path, Coercion::IN_PLACE)?;
        let parent = match path.rfind_byte(b'/') {
            None => b".",
            Some(_) if path.iter().all(|&byte| byte == b'/') => &*path,
            Some(slash) => &path[..=path[..slash].rfind_not_byteset("/").unwrap_or(0)],
        };
        Ok(ev.string_with(parent, path.context()).into())
    })
    .strict()
    .global(),
];

/// A part of a string, with the whole's context.
fn part(ev: &Evaluator, whole: Str, part: &[u8]) -> Value {
    if part.len() == whole.len() {
        whole.into()
    } else {
        ev.string_with(part, whole.context()).into()
    }
}

/// Refuses text from JSON or TOML that Nix could not hold.
pub(crate) fn without_nulls(text: &str) -> Result<&str, &'static str> {
    match text.contains('\0') {
        true => Err("the text cannot be represented as Nix string because it contains null bytes"),
        false => Ok(text),
    }
}

/// What follows the last slash, not counting one at the end.
pub(crate) fn base_name(path: &[u8]) -> &[u8] {
    let path = path.strip_suffix(b"/").unwrap_or(path);
    &path[path.rfind_byte(b'/').map_or(0, |slash| slash + 1)..]
}

fn replace_strings(ev: &Evaluator, from: Value, to: Value, string: Value) -> Result<Value> {
    let (from, to) = (ev.force_list(from)?, ev.force_list(to)?);
    if from.len() != to.len() {
        return Err(Error::other(
            "'from' and 'to' arguments passed to builtins.replaceStrings have different lengths",
        ));
    }
    let (mut patterns, mut may_start) = (ev.root_vec(), [false; 256]);
    for pattern in from.iter() {
        let pattern = ev.force_string(pattern)?;
        match pattern.first() {
            Some(&first) => may_start[usize::from(first)] = true,
            None => may_start.fill(true),
        }
        patterns.push(pattern.into());
    }
    let string = ev.force_string(string)?;
    let (mut result, mut copied, mut at) = (None::<StringBuilder>, 0, 0);
    while at <= string.len() {
        at += string[at..].iter().take_while(|&&byte| !may_start[usize::from(byte)]).count();
        ev.safe_point()?;
        let mut pairs = patterns.iter().filter_map(|pattern| pattern.as_string()).zip(to.iter());
        let Some((pattern, replacement)) =
            pairs.find(|(pattern, _)| string[at..].starts_with(pattern))
        else {
            at += 1;
            continue;
        };
        let result = result.get_or_insert_with(|| StringBuilder {
            bytes: Vec::with_capacity(string.len() + 32),
            ..StringBuilder::default()
        });
        result.bytes.extend_from_slice(&string[copied..at]);
        result.push(ev.force_string(replacement)?);
        copied = at + pattern.len();
        at += pattern.len().max(1);
    }
    let Some(mut result) = result else { return Ok(string.into()) };
    result.bytes.extend_from_slice(&string[copied..]);
    result.context.add(string.context());
    Ok(result.finish(ev).into())
}
