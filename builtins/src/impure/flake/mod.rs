//! Flakes: from a reference to the outputs. [`nix_exec_fetchers::flake`] does the locking.

mod manifest;
mod reference;
mod sources;

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use nix_exec_fetchers::flake::{self, Edge, Entry, Flake, Locking, Opened, Purpose};
use nix_exec_fetchers::{FlakeRef, Input};

use super::fetch::tree::{describe, input_attrs, input_set};
use super::import::load_file;
use crate::world::{Asker, IntoEval, World, shipped};
pub(super) use reference::BUILTINS as REFERENCES;
use sources::Outside;

pub(super) static BUILTINS: &[Builtin] = &[Builtin::unary("getFlake", |ev, text| {
    let reference = FlakeRef::parse(&ev.force_plain_string(text)?).into_eval()?;
    outputs(ev, &reference, Asker::Code, &Locking::InMemory)
})];

/// The outputs of a flake, with its `inputs`, `sourceInfo` and so on, as `getFlake` gives them.
pub(crate) fn outputs(
    ev: &Evaluator,
    reference: &FlakeRef,
    asker: Asker,
    locking: &Locking,
) -> Result<Value> {
    let flake = lock(ev, reference, asker, locking)?;
    let world = World::of(ev);
    let is_applied = world.settings().accept_flake_config().into_eval()?;
    if asker == Asker::User && !is_applied && !flake.settings.is_empty() {
        let names = Vec::from_iter(flake.settings.iter().map(|(name, _)| &**name)).join(", ");
        world.warn(format_args!(
            "ignoring the nixConfig of '{reference}' ({names}); '--accept-flake-config' applies it"
        ));
    }
    let mut nodes = ev.root_vec();
    let mut names = vec![String::new(); flake.lock.nodes.len()];
    for (path, edge) in flake.lock.edges() {
        if let Edge::Node(index) = edge {
            names[*index] = path.to_string();
        }
    }
    for (index, name) in names.iter().enumerate() {
        nodes.push(node(ev, &flake, index, name)?);
    }
    ev.call(load_file(ev, ev.path(shipped::FLAKE_OUTPUTS))?, &[ev.list(&nodes)])
}

/// Completes the lock of a flake, and evaluates none of its outputs.
pub(crate) fn lock(
    ev: &Evaluator,
    reference: &FlakeRef,
    asker: Asker,
    locking: &Locking,
) -> Result<Flake> {
    Ok(flake::load(&Outside { ev, asker }, reference, locking)?)
}

/// A flake's `nixConfig`.
pub(crate) fn settings(ev: &Evaluator, reference: &FlakeRef) -> Result<Vec<(String, String)>> {
    Ok(flake::settings_of(&Outside { ev, asker: Asker::User }, reference)?)
}

/// Reads `REFERENCE#NAME` as the user writes it. NAME may be empty.
pub(crate) fn parse_argument(ev: &Evaluator, text: &[u8]) -> Result<(FlakeRef, Vec<u8>)> {
    let base = World::of(ev).working_folder()?;
    Ok(flake::parse_argument(&Outside { ev, asker: Asker::User }, text, &base)?)
}

/// A node as flake-outputs.nix takes it.
fn node(ev: &Evaluator, flake: &Flake, index: usize, name: &str) -> Result<Value> {
    let (lock, world) = (&flake.lock, World::of(ev));
    let index_of = |edge: &Edge| match lock.follow(edge).into_eval()? {
        Some(index) => Ok(ev.int(index as i64)),
        None => Err(Error::other(format!("the lock of input '{name}' names a missing input"))),
    };
    let mut set = ev.attrs_builder();
    let mut add = |name, value| set.insert(ev.intern(name), value);
    let entry = lock.nodes[index].entry.as_ref();
    let (tree, dir) = match (flake.opened.get(&index), entry) {
        (Some(Opened { locked, folder, fetched: Some(fetched) }), _) => {
            (describe(ev, locked.input(), fetched.clone())?, &folder.dir[..])
        }
        (Some(Opened { folder, .. }), _) => {
            let path = world.path_string(ev, folder.tree.clone())?;
            (ev.attrs([("outPath", path.into())]), &folder.dir[..])
        }
        (None, Some(Entry { locked, parent: Some(parent), .. })) => {
            add("parent", index_of(&Edge::Follows(parent.clone()))?);
            add("path", ev.string(locked.input().relative_path().unwrap_or_default()));
            (Value::NULL, locked.dir())
        }
        (None, Some(Entry { locked, .. })) => {
            let input = input_set(ev, locked.input().to_attrs());
            (ev.delay((&FETCH).into(), [ev.string(name), input]), locked.dir())
        }
        (None, None) => unreachable!("the root is opened"),
    };
    add("tree", tree);
    add("suffix", ev.string(if dir.is_empty() { Vec::new() } else { [b"/", dir].concat() }));
    add("isFlake", entry.is_none_or(|entry| entry.is_flake).into());
    let mut inputs = ev.attrs_builder();
    for (name, edge) in &lock.nodes[index].inputs {
        inputs.insert(ev.intern(name), index_of(edge)?);
    }
    add("inputs", inputs.finish(ev));
    Ok(set.finish(ev))
}

/// Fetches a locked input when it is first used.
static FETCH: Builtin = Builtin::binary("fetchLockedInput", |ev, name, attrs| {
    let input =
        Input::from_attrs(&input_attrs(ev, ev.force_attrs(attrs)?, "input")?).into_eval()?;
    let fetched = World::of(ev).fetch_for(ev, &input, Purpose::Locked, Asker::Code);
    let name = ev.force_string(name)?;
    let doing = || format!("while fetching the flake input '{name}'");
    let (_, fetched) = fetched.and_then(|it| it).map_err(|error| error.with_context(doing()))?;
    describe(ev, &input, fetched)
});
