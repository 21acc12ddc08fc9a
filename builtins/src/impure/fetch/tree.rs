//! `fetchTree` and `fetchGit`.

use nix_exec_evaluator::{Builtin, Coercion, Error, Evaluator, Result, ResultExt, Value, View};
use nix_exec_fetchers::{Attr, Attrs, Fetched, Input, Rev};

use crate::world::{Asker, IntoEval, World};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("fetchGit", fetch_git).global(),
    Builtin::unary("fetchMercurial", |_, _| {
        Err(Error::other("nix-exec does not support 'fetchMercurial'")
            .with_hint("fetch an archive of that revision with 'fetchTarball'".to_owned()))
    })
    .global(),
];

pub(crate) static FETCH_TREE: &[Builtin] = &[Builtin::unary("fetchTree", fetch_tree).global()];

fn fetch_git(ev: &Evaluator, argument: Value) -> Result<Value> {
    let mut attrs = match ev.force(argument)?.as_attrs() {
        Some(set) => input_attrs(ev, set, "fetchTree")?,
        None => {
            [("url".into(), Attr::String(ev.coerce(argument, Coercion::IN_PLACE)?.to_vec().into()))]
                .into()
        }
    };
    if attrs.insert("type".into(), Attr::String("git".into())).is_some() {
        return Err(Error::other("unexpected attribute 'type'"));
    }
    if attrs.get("submodules") != Some(&Attr::Bool(true)) {
        attrs.entry("exportIgnore".into()).or_insert(Attr::Bool(true));
    }
    let input = Input::from_attrs(&attrs).into_eval()?;
    let mut fetched = World::of(ev).fetch_input(ev, &input, Asker::Code)??;
    // Older than `dirtyRev`, and still relied on: these two are never missing.
    fetched.rev.get_or_insert(Rev::NULL);
    fetched.rev_count.get_or_insert(0);
    describe(ev, &input, fetched)
}

fn fetch_tree(ev: &Evaluator, argument: Value) -> Result<Value> {
    let input = if let Some(set) = ev.force(argument)?.as_attrs() {
        let mut attrs = input_attrs(ev, set, "fetchTree")?;
        if attrs.contains_key("name") {
            return Err(Error::other("attribute 'name' isn’t supported in call to 'fetchTree'"));
        }
        match attrs.get("type") {
            None => return Err(Error::other("attribute 'type' is missing in call to 'fetchTree'")),
            Some(Attr::String(kind)) if kind == "git" => {
                attrs.entry("shallow".into()).or_insert(Attr::Bool(true));
            }
            Some(_) => {}
        }
        Input::from_attrs(&attrs)
    } else {
        let url = ev.coerce(argument, Coercion::IN_PLACE)?;
        if !World::of(ev).settings().has_feature("flakes") {
            return Err(Error::other(
                "passing a string argument to 'fetchTree' requires the 'flakes' experimental feature",
            ));
        }
        Input::parse(&url)
    };
    let world = World::of(ev);
    let found = world.resolve_flake(ev, &input.into_eval()?.into(), Asker::Code)??;
    describe(ev, found.input(), world.fetch_input(ev, found.input(), Asker::Code)??)
}

/// `whose` names the caller in messages.
pub(crate) fn input_attrs(
    ev: &Evaluator,
    set: nix_exec_evaluator::Attrs,
    whose: &str,
) -> Result<Attrs> {
    let pair = |attr: nix_exec_evaluator::Attr| {
        let name = ev.name(attr.name).to_string();
        let value = input_attr(ev, &name, attr.value, whose).at(attr.pos)?;
        Ok((name, value))
    };
    set.iter().map(pair).collect()
}

pub(crate) fn input_attr(ev: &Evaluator, name: &str, value: Value, whose: &str) -> Result<Attr> {
    let value = ev.force(value)?;
    match value.view() {
        View::Bool(flag) => Ok(Attr::Bool(flag)),
        View::Int(number) => (number.try_into().map(Attr::Int)).map_err(|_| {
            Error::other(format!("negative value given for {whose} attr {name}: {number}"))
        }),
        View::String(_) | View::Path(_) => {
            Ok(Attr::String(ev.coerce(value, Coercion::IN_PLACE)?.to_vec().into()))
        }
        _ => {
            let (kind, expected) = (value.describe(), "a string, Boolean or integer is expected");
            Err(ev
                .misuse(format!("{whose} argument '{name}' is {kind} while {expected}"), &[value]))
        }
    }
}

/// The inverse of [`input_attrs`].
pub(crate) fn input_set(ev: &Evaluator, attrs: Attrs) -> Value {
    let value = |attr| match attr {
        Attr::String(text) => ev.string(text),
        Attr::Int(number) => ev.int(number as i64),
        Attr::Bool(flag) => Value::from(flag),
    };
    ev.attrs(attrs.into_iter().map(|(name, attr)| (name, value(attr))))
}

/// The set that `fetchTree` gives.
pub(crate) fn describe(ev: &Evaluator, input: &Input, fetched: Fetched) -> Result<Value> {
    let mut set = ev.attrs_builder();
    let mut add =
        |name, value: Option<Value>| value.map(|value| set.insert(ev.intern(name), value));
    let number = |number: u64| ev.int(number as i64);
    add("outPath", Some(World::of(ev).path_string(ev, fetched.path.clone())?.into()));
    add("narHash", Some(ev.string(fetched.nar_hash.to_sri())));
    add("submodules", input.submodules().map(Value::from));
    add("rev", fetched.rev.map(|rev| ev.string(rev.to_string())));
    add("shortRev", fetched.rev.map(|rev| ev.string(rev.short())));
    add("revCount", fetched.rev_count.map(number));
    add("dirtyRev", fetched.dirty_rev.map(|rev| ev.string(format!("{rev}-dirty"))));
    add("dirtyShortRev", fetched.dirty_rev.map(|rev| ev.string(rev.short() + "-dirty")));
    add("lastModified", fetched.last_modified.map(number));
    add("lastModifiedDate", fetched.last_modified_date().map(|date| ev.string(date)));
    Ok(set.finish(ev))
}
