//! `--flake`: finds what a flake offers under a name, and runs it.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Attrs, Coercion, Error, Evaluator, Origin, Result, Str, Symbol, Value, nearest,
};
use nix_exec_fetchers::FlakeRef;
use nix_exec_fetchers::flake::Locking;

use super::{Exit, Setup, evaluate, run_script};
use crate::effects::Services;
use crate::impure::{flake, select};
use crate::pure::arguments::{optional, required, text};
use crate::pure::versions;
use crate::world::{Asker, Plain, World};

/// How many names of one set an error lists.
const MAX_LISTED: usize = 30;

impl Setup {
    /// Turns on the builtins that a flake may count on, and unless `is_impure` confines evaluation.
    pub fn prepare_for_flake(&mut self, is_impure: bool) {
        let settings = &mut Arc::make_mut(&mut self.config).settings;
        self.is_pure_for_flake |= !is_impure && settings.pure_eval().is_ok_and(|is_on| !is_on);
        settings.set("extra-experimental-features", "flakes");
        settings.set("pure-eval", if is_impure { "false" } else { "true" });
    }

    /// Applies the `nixConfig` of a flake, if the settings ask for that.
    fn accept_settings_of(&mut self, argument: &OsStr) -> Result<(), Exit> {
        if !self.config.settings.accept_flake_config()? {
            return Ok(());
        }
        if self.permissions.is_some() {
            let why = "a flake's settings can run any program";
            return Err(Exit::failed(
                format_args!("'accept-flake-config' cannot be used under a restriction, for {why}"),
                1,
            ));
        }
        let wanted = evaluate(Setup::new(self.config.clone()), |ev| {
            flake::settings(ev, &flake::parse_argument(ev, argument.as_encoded_bytes())?.0)
        })?;
        let config = Arc::make_mut(&mut self.config);
        for (name, value) in wanted {
            if !config.settings.set_checked(&name, &value)? {
                config.log.warn(format_args!("unknown setting '{name}' in nixConfig"));
            }
        }
        // The flake's own list of features must not leave this one out.
        config.settings.set("extra-experimental-features", "flakes");
        Ok(())
    }
}

/// Runs `REFERENCE#NAME`, which is the first of `command`, with the rest for its arguments.
pub fn run_flake(mut setup: Setup, command: &[OsString]) -> Result<(), Exit> {
    let argument = command.first().map_or(OsStr::new("."), OsString::as_os_str);
    setup.accept_settings_of(argument)?;
    evaluate(setup, |ev| {
        let (world, text, mut script) = (World::of(ev), argument.as_encoded_bytes(), Value::NULL);
        // So that two projects do not take turns in one entry.
        let folder = if text.starts_with(b".") { world.working_folder()? } else { Vec::new() };
        let key = [b"--flake\0", text, b"\0", &folder].concat();
        let program = world.remembered(ev, &format!("'{}'", text.as_bstr()), &key, || {
            let ((reference, name), mut paths) =
                (flake::parse_argument(ev, text)?, Default::default());
            Ok(match find(ev, &reference, &name)? {
                Runnable::Program(path) => {
                    (Some(Plain::of(ev, path.into(), &mut paths)?), Some(paths))
                }
                Runnable::Script(function) => {
                    script = function;
                    (None, None)
                }
            })
        })?;
        match program {
            Some(program) => Runnable::Program(ev.force_string(program.to_value(ev)?)?),
            None => Runnable::Script(script),
        }
        .run(ev, command)
    })
}

/// Locks the named inputs of the flake in a folder anew, or all if none is named.
pub fn update_flake(mut setup: Setup, folder: &OsStr, inputs: &[OsString]) -> Result<(), Exit> {
    let inputs = inputs.iter().map(|input| input.to_string_lossy().parse());
    let locking = Locking::Update(inputs.collect::<nix_exec_base::Result<_>>()?);
    setup.accept_settings_of(folder)?;
    Arc::make_mut(&mut setup.config).settings.set("tarball-ttl", "0");
    evaluate(setup, |ev| match flake::parse_argument(ev, folder.as_encoded_bytes())? {
        (reference, name) if name.is_empty() => {
            flake::lock(ev, &reference, Asker::User, &locking).map(drop)
        }
        _ => Err(Error::other("'--update' is for a whole flake; leave out '#' and the name")),
    })
}

/// What a flake offers to be run.
pub(crate) enum Runnable {
    /// A function of `{ args, lib }`.
    Script(Value),
    /// The path of a program, with the context that builds it.
    Program(Str),
}

impl Runnable {
    /// `command` begins with the name that it was asked for by.
    pub fn run(self, ev: &Evaluator, command: &[OsString]) -> Result<()> {
        const EXEC: &str =
            "program: { args, lib }: lib.io.exec ([ program ] ++ builtins.tail args)";
        let script = match self {
            Self::Script(script) => script,
            Self::Program(path) => {
                ev.call(ev.parse(EXEC, Origin::text("--flake", "/"))?, &[path.into()])?
            }
        };
        run_script(ev, script, command).map(drop)
    }
}

type Reader = fn(&Evaluator, Value) -> Result<Runnable>;

/// The first output of a flake that has this name, or `default` if it is empty.
pub(crate) fn find(ev: &Evaluator, reference: &FlakeRef, name: &[u8]) -> Result<Runnable> {
    let name = if name.is_empty() { b"default" } else { name };
    let steps = select::steps(name)?;
    // A replay changes no file.
    let locking = if Services::of(ev).is_replaying { Locking::InMemory } else { Locking::Write };
    let flake = ev.force_attrs(flake::outputs(ev, reference, Asker::User, &locking)?)?;
    let outputs = required(ev, flake, "outputs")?;
    let system = World::of(ev).settings().system();
    let places: [(&[&str], Reader); 4] = [
        (&["nixExec"], |_, script| Ok(Runnable::Script(script))),
        (&["apps", &system], app),
        (&["packages", &system], main_program),
        (&["legacyPackages", &system], main_program),
    ];
    for (place, read) in places {
        if let Some(set) = descend(ev, outputs, place)?
            && let Some(found) = descend(ev, set, &steps)?
        {
            let doing = || format!("while evaluating '{}.{}'", place.join("."), name.as_bstr());
            return read(ev, found).map_err(|error| error.with_context(doing()));
        }
    }

    let mut message = format!("flake '{reference}' has nothing to run named '{}'", name.as_bstr());
    let mut all = Vec::new();
    for (place, _) in places {
        let set = descend(ev, outputs, place)?.map(|set| ev.force_attrs(set)).transpose()?;
        let attrs = ev.sorted_attrs(set.unwrap_or(Attrs::empty()));
        let names = Vec::from_iter(attrs.map(|attr| ev.name(attr.name).to_string()));
        let listed = match names.len() {
            0 => "nothing".into(),
            1..=MAX_LISTED => names.join(", "),
            count => format!("{} and {} more", names[..MAX_LISTED].join(", "), count - MAX_LISTED),
        };
        message += &format!("\n  {}: {listed}", place.join("."));
        all.extend(names);
    }
    Err(Error::other(message).with_hint(nearest(name, all)))
}

/// The value at a path of attributes, unforced, if there is one.
fn descend(ev: &Evaluator, mut value: Value, path: &[impl AsRef<[u8]>]) -> Result<Option<Value>> {
    for name in path {
        match ev.force(value)?.as_attrs().and_then(|set| set.get(ev.intern(name))) {
            Some(inner) => value = inner,
            None => return Ok(None),
        }
    }
    Ok(Some(value))
}

/// A set whose `type` is `kind`.
fn typed(ev: &Evaluator, value: Value, kind: &str) -> Result<Attrs> {
    let set = ev.force_attrs(value)?;
    match optional(ev, set, "type", |name| text(ev, name))? {
        Some(found) if found == kind => Ok(set),
        _ => Err(Error::other(format!("expected a set of type '{kind}': {}", ev.summarize(value)))),
    }
}

fn app(ev: &Evaluator, app: Value) -> Result<Runnable> {
    let program = required(ev, typed(ev, app, "app")?, "program")?;
    ev.coerce(program, Coercion::INTERPOLATION).map(Runnable::Program)
}

/// `bin/` and then a package's `meta.mainProgram`, its `pname`, or its name without the version.
fn main_program(ev: &Evaluator, package: Value) -> Result<Runnable> {
    let set = typed(ev, package, "derivation")?;
    let named = descend(ev, package, &["meta", "mainProgram"])?.or(set.get(ev.intern("pname")));
    let name = match named {
        Some(name) => text(ev, name)?.into_bytes(),
        None => versions::split_name(&ev.force_string(required(ev, set, "name")?)?).0.to_vec(),
    };
    let folder = ev.force_string(ev.select(set, Symbol::OUT_PATH)?)?;
    let path = [&*folder, b"/bin/", &name].concat();
    Ok(Runnable::Program(ev.string_with(&path, folder.context())))
}
