//! From a set of attributes to a `.drv` file.

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Attr, Attrs, Builtin, Coercion, Context, ContextBuilder, Error, Evaluator, Result, RootVec,
    Str, StringBuilder, Symbol, Value,
};
use nix_exec_store::derivation::{Addressing, Draft, IMPURE, Inputs, Output};
use nix_exec_store::{CaMethod, ContentAddress, DerivingPath, HashAlgo, OutputName, StorePath};

use super::{hashes, import};
use crate::pure::attrs::data_name;
use crate::pure::json;
use crate::world::{ContextElement, IntoEval, World, shipped};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::unary("derivationStrict", |ev, attrs| {
        let attrs = ev.force_attrs(attrs)?;
        let name = ev.force_plain_string(ev.select(attrs, Symbol::NAME)?)?;
        instantiate(ev, name, attrs).map_err(|error| {
            let pos = attrs.attr(Symbol::NAME).map_or(error.pos(), |attr| attr.pos);
            error.with_detail(format!("while evaluating derivation '{name}'"), pos)
        })
    })
    .strict()
    .global(),
    Builtin::unary("placeholder", |ev, output| {
        Ok(ev.string(nix_exec_store::placeholder(ev.force_plain_string(output)?)))
    })
    .strict()
    .global(),
];

/// Yields `builtins.derivation`, which is written in Nix.
pub(crate) static DERIVATION: Builtin =
    Builtin::unary("derivation", |ev, _| import::load_file(ev, ev.path(shipped::DERIVATION)));

/// The path of an output, or its placeholder, as a string that depends on it.
pub(super) fn output_string(
    ev: &Evaluator,
    derivation: DerivingPath,
    name: OutputName,
    path: Option<&StorePath>,
) -> Result<Value> {
    let world = World::of(ev);
    let text = match path {
        Some(path) => world.dir()?.print(path),
        None => derivation.clone().output(name.clone()).placeholder().unwrap_or_default(),
    };
    let context = world.contexts.context(ContextElement::Output(derivation, name));
    Ok(ev.string_with(text.as_bytes(), context).into())
}

/// With `__structuredAttrs` these count only inside `outputChecks`.
const OUTPUT_CHECKS: [&str; 6] = [
    "allowedReferences",
    "allowedRequisites",
    "disallowedReferences",
    "disallowedRequisites",
    "maxClosureSize",
    "maxSize",
];

/// What the attributes say.
struct Reading<'e> {
    ev: &'e Evaluator,
    /// Keeps the strings below alive.
    alive: RootVec,
    env: Vec<(Str, Str)>,
    args: Vec<Str>,
    /// With `__structuredAttrs`, the attributes go here and not into `env`.
    json: Option<StringBuilder>,
    context: ContextBuilder,
    builder: Option<Str>,
    system: Option<Str>,
    outputs: Vec<OutputName>,
    hash: Option<String>,
    algo: Option<HashAlgo>,
    method: Option<CaMethod>,
    floats: bool,
    is_impure: bool,
}

fn instantiate(ev: &Evaluator, name: Str, attrs: Attrs) -> Result<Value> {
    let world = World::of(ev);
    let name = StorePath::check_name(&name).map_err(|error| {
        Error::other(format!("invalid derivation name: {error}. Please pass a different 'name'."))
    })?;
    let flag = |name| attrs.get(name).map_or(Ok(false), |flag| ev.force_bool(flag));
    let (is_structured, ignores_nulls) =
        (flag(Symbol::STRUCTURED_ATTRS)?, flag(Symbol::IGNORE_NULLS)?);
    let mut reading = Reading::new(ev, attrs.len(), is_structured);
    for attr in ev.sorted_attrs(attrs).filter(|attr| attr.name != Symbol::IGNORE_NULLS) {
        let outcome =
            ev.force(attr.value).and_then(|value| match ignores_nulls && value.is_null() {
                true => Ok(()),
                false => reading.attribute(name, Attr { value, ..attr }),
            });
        outcome.map_err(|error| {
            let attribute = ev.name(attr.name);
            error.with_detail(
                format!("while evaluating attribute '{attribute}' of derivation '{name}'"),
                attr.pos,
            )
        })?;
    }
    reading.close_json();
    reading.mark_impurity();

    let inputs = inputs(world, std::mem::take(&mut reading.context).finish(ev))?;
    let present = |string: Option<Str>, name| {
        string
            .filter(|string| !string.is_empty())
            .ok_or_else(|| Error::other(format!("required attribute '{name}' missing")))
    };
    let (builder, system) =
        (present(reading.builder, "builder")?, present(reading.system, "system")?);
    let (addressing, Reading { outputs, args, env, .. }) = (reading.addressing(name)?, &reading);
    let draft = Draft {
        name,
        outputs,
        addressing,
        inputs: &inputs,
        system: &system,
        builder: &builder,
        args,
        env,
    };
    let (path, outputs) = world.add_derivation(&draft)?;
    paths(ev, &path, &outputs)
}

/// `{ drvPath, out, … }`.
pub(crate) fn paths(
    ev: &Evaluator,
    derivation: &StorePath,
    outputs: &[(OutputName, Output)],
) -> Result<Value> {
    let (world, mut set) = (World::of(ev), ev.attrs_builder());
    let (text, closure) =
        (world.dir()?.print(derivation), ContextElement::Closure(derivation.clone()));
    set.insert(
        Symbol::DRV_PATH,
        ev.string_with(text.as_bytes(), world.contexts.context(closure)).into(),
    );
    for (name, output) in outputs {
        set.insert(
            data_name(ev, name),
            output_string(ev, derivation.clone().into(), name.clone(), output.path())?,
        );
    }
    Ok(set.finish(ev))
}

fn inputs(world: &World, context: Context) -> Result<Inputs> {
    let mut inputs = Inputs::default();
    for element in world.contexts.of(context) {
        match element {
            ContextElement::Path(path) => _ = inputs.sources.insert(path),
            ContextElement::Output(from, output) if from.outputs.is_empty() => {
                inputs.add_output(from.root, output)
            }
            ContextElement::Output(from, output) => inputs.add(&from.output(output)).into_eval()?,
            ContextElement::Closure(root) => world.query(&root, |store| {
                for path in store.closure(&[root.clone()].into())?.into_iter().map(|info| info.path)
                {
                    if path.is_derivation() {
                        let outputs = store.read_derivation(&path)?.outputs.into_keys();
                        outputs.for_each(|output| inputs.add_output(path.clone(), output));
                    }
                    inputs.sources.insert(path);
                }
                Ok(())
            })?,
        }
    }
    Ok(inputs)
}

impl<'e> Reading<'e> {
    fn new(ev: &'e Evaluator, attributes: usize, is_structured: bool) -> Self {
        let (args, context, builder, system, hash, algo, method) = Default::default();
        let (alive, env, outputs) =
            (ev.root_vec(), Vec::with_capacity(attributes), vec![OutputName::OUT]);
        let json = is_structured.then(StringBuilder::default);
        Self {
            ev,
            alive,
            env,
            args,
            json,
            context,
            builder,
            system,
            outputs,
            hash,
            algo,
            method,
            floats: false,
            is_impure: false,
        }
    }

    /// The attribute's value is forced.
    fn attribute(&mut self, derivation: &str, Attr { name, value, .. }: Attr) -> Result<()> {
        let ev = self.ev;
        match name {
            Symbol::CONTENT_ADDRESSED if ev.force_bool(value)? => {
                self.floats = true;
                self.require("ca-derivations")
            }
            Symbol::IMPURE if ev.force_bool(value)? => {
                self.is_impure = true;
                self.require("impure-derivations")
            }
            Symbol::ARGS => ev.force_list(value)?.iter().try_for_each(|argument| {
                let argument = self.keep(ev.coerce(argument, Coercion::DERIVATION)?);
                self.args.push(argument);
                Ok(())
            }),
            Symbol::STRUCTURED_ATTRS if self.json.is_some() => Ok(()),
            _ if let Some(json) = &mut self.json => {
                json.bytes.push(if json.bytes.is_empty() { b'{' } else { b',' });
                json::write_member(ev, json, name, value)?;
                let key = ev.name(name);
                if OUTPUT_CHECKS.iter().any(|check| *check.as_bytes() == *key) {
                    World::of(ev).warn(format_args!(
                        "In a derivation named '{derivation}', 'structuredAttrs' disables the effect of the derivation attribute '{key}'; use 'outputChecks.<output>.{key}' instead"
                    ));
                }
                match name {
                    Symbol::OUTPUTS => {
                        let names = ev
                            .force_list(value)?
                            .iter()
                            .map(|name| Ok(ev.force_plain_string(name)?.to_vec()));
                        self.set_outputs(names.collect::<Result<Vec<_>>>()?)
                    }
                    Symbol::BUILDER => self.special(name, ev.force_string(value)?),
                    Symbol::SYSTEM
                    | Symbol::OUTPUT_HASH
                    | Symbol::OUTPUT_HASH_ALGO
                    | Symbol::OUTPUT_HASH_MODE => self.special(name, ev.force_plain_string(value)?),
                    _ => Ok(()),
                }
            }
            _ => {
                let string = self.keep(ev.coerce(value, Coercion::DERIVATION)?);
                self.env.push((ev.name(name), string));
                self.special(name, string)
            }
        }
    }

    fn special(&mut self, name: Symbol, string: Str) -> Result<()> {
        match name {
            Symbol::BUILDER => self.builder = Some(string),
            Symbol::SYSTEM => self.system = Some(string),
            Symbol::OUTPUTS => self.set_outputs(
                string.split(|byte| b" \t\n\r".contains(byte)).filter(|name| !name.is_empty()),
            )?,
            Symbol::OUTPUT_HASH => self.hash = Some(string.to_string()),
            Symbol::OUTPUT_HASH_ALGO => self.algo = string.to_str_lossy().parse().ok(),
            Symbol::OUTPUT_HASH_MODE => {
                self.method = Some(match &*string {
                    b"flat" => CaMethod::Flat,
                    b"recursive" | b"nar" => CaMethod::Nar,
                    b"text" => self.require("dynamic-derivations").map(|()| CaMethod::Text)?,
                    _ => {
                        return Err(Error::other(format!(
                            "invalid value '{string}' for 'outputHashMode' attribute"
                        )));
                    }
                });
            }
            _ => {}
        }
        Ok(())
    }

    fn set_outputs(&mut self, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<()> {
        self.outputs = names
            .into_iter()
            .map(|name| OutputName::new(name).into_eval())
            .collect::<Result<_>>()?;
        if self.outputs.iter().any(|name| name.as_str() == "drvPath") {
            return Err(Error::other("invalid derivation output name 'drvPath'"));
        }
        Ok(())
    }

    fn close_json(&mut self) {
        if let Some(mut json) = self.json.take() {
            json.bytes.push(b'}');
            let json = self.keep(json.finish(self.ev));
            self.env.push((self.ev.name(self.ev.intern("__json")), json));
        }
    }

    /// A fixed output is pure, whatever its derivation says.
    fn mark_impurity(&mut self) {
        if self.is_impure && self.hash.is_none() {
            let (name, value) =
                (self.ev.name(Symbol::IMPURE), self.ev.name(self.ev.intern(IMPURE.1)));
            let index = self.env.partition_point(|(other, _)| **other < *name);
            self.env.insert(index, (name, value));
        }
    }

    fn addressing(&self, name: &str) -> Result<Addressing> {
        if name.ends_with(".drv")
            && (self.method != Some(CaMethod::Text) || self.outputs != [OutputName::OUT])
        {
            return Err(Error::other(
                "derivation names are allowed to end in '.drv' only if they produce a single derivation file",
            ));
        }
        Ok(match &self.hash {
            Some(hash) => {
                let hash = hashes::expected(self.ev, hash, self.algo)?;
                Addressing::Fixed(ContentAddress {
                    method: self.method.unwrap_or(CaMethod::Flat),
                    hash,
                })
            }
            None if self.floats && self.is_impure => {
                return Err(Error::other("derivation cannot be both content-addressed and impure"));
            }
            None if self.floats || self.is_impure => Addressing::Floating(
                self.method.unwrap_or(CaMethod::Nar),
                self.algo.unwrap_or(HashAlgo::Sha256),
            ),
            None => Addressing::Input,
        })
    }

    fn keep(&mut self, string: Str) -> Str {
        self.alive.push(string.into());
        self.context.add(string.context());
        string
    }

    fn require(&self, feature: &str) -> Result<()> {
        World::of(self.ev).settings().require_feature(feature).into_eval()
    }
}
