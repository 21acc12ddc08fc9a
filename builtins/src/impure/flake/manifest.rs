//! Reads what a `flake.nix` declares.

use bstr::ByteSlice;
use nix_exec_evaluator::{
    Attr, Attrs, Error, Evaluator, Path, Result, ResultExt, Value, View, nearest,
};
use nix_exec_fetchers::flake::{Declared, Inputs, Manifest, Target};
use nix_exec_fetchers::{Attr as Field, FlakeRef};

use crate::impure::fetch::tree::input_attr;
use crate::impure::import::{load_file, read_source};
use crate::pure::arguments::{optional, text};
use crate::world::{IntoEval, Link, World};

const ATTRIBUTES: [&str; 4] = ["description", "inputs", "nixConfig", "outputs"];

/// The manifest of `flake`, whose files are in `folder`.
pub(super) fn read(ev: &Evaluator, folder: &[u8], flake: &FlakeRef) -> Result<Manifest> {
    let path = ev.path([folder, b"/flake.nix"].concat());
    if World::of(ev).file_type(&path, Link::Follow)?.is_err() {
        let hint = match flake.input().submodules() {
            Some(_) => {
                "only files that git tracks count, so 'git add' it; an input that is no flake needs 'flake = false'"
            }
            None => "an input that is no flake needs 'flake = false'",
        };
        let message = format!("'{flake}' is not a flake: its flake.nix does not exist");
        return Err(Error::other(message).with_hint(hint.to_owned()));
    }
    let manifest = Reader { ev, folder }.manifest(path);
    manifest
        .map_err(|error| error.with_context(format!("while reading the flake.nix of '{flake}'")))
}

struct Reader<'a> {
    ev: &'a Evaluator,
    folder: &'a [u8],
}

impl Reader<'_> {
    fn manifest(&self, path: Path) -> Result<Manifest> {
        let ev = self.ev;
        // Or else learning a flake's inputs could take any time.
        let program = read_source(ev, path)?.program;
        match program.as_ref().ok().and_then(|program| program.first_computed()).as_deref() {
            None => {}
            Some([]) => {
                return Err(Error::other(format!("file '{path}' must be an attribute set")));
            }
            Some(names) => {
                return Err(Error::other(format!(
                    "'{}' in '{path}' must be written out, but it is computed",
                    bstr::join(".", names).as_bstr()
                )));
            }
        }
        let set = ev.force_attrs(load_file(ev, path)?)?;
        if let Some(attr) = set.iter().find(|attr| !ATTRIBUTES.contains(&&*self.name(attr))) {
            let name = self.name(&attr);
            let message = format!("a flake has an unsupported attribute '{name}'");
            return Err(Error::other(message)
                .with_hint(nearest(name.as_bytes(), ATTRIBUTES))
                .at(attr.pos));
        }
        optional(ev, set, "description", |it| ev.force_string(it))?;

        let mut manifest = Manifest::default();
        for attr in self.members(set, "inputs")? {
            match self.name(&attr) {
                name if name == "self" => manifest.submodules = self.own(attr.value).at(attr.pos)?,
                name => drop(manifest.inputs.insert(name, self.input(attr)?)),
            }
        }
        let formals = optional(ev, set, "outputs", |outputs| match ev.force(outputs)?.view() {
            View::Function(function) => Ok(function.lambda().and_then(|lambda| lambda.formals)),
            _ => Err(ev.type_error("a function", ev.force(outputs)?)),
        })?;
        let formals =
            formals.ok_or_else(|| Error::other("a flake lacks the attribute 'outputs'"))?;
        for formal in formals.into_iter().flatten() {
            let name = ev.name(formal.name).to_string();
            if name != "self" && !manifest.inputs.contains_key(&name) {
                let target = Target::Reference(in_registry(&name).at(formal.pos)?.into());
                let declared = Declared { target, is_flake: true, overrides: Inputs::new() };
                manifest.inputs.insert(name, declared);
            }
        }
        for attr in self.members(set, "nixConfig")? {
            manifest.settings.push((self.name(&attr), self.setting(attr.value).at(attr.pos)?));
        }
        Ok(manifest)
    }

    fn name(&self, attr: &Attr) -> String {
        self.ev.name(attr.name).to_string()
    }

    /// The attributes of a set within `set`, if it has one of this name.
    fn members(&self, set: Attrs, name: &str) -> Result<impl Iterator<Item = Attr>> {
        let inner = optional(self.ev, set, name, |inner| self.ev.force_attrs(inner))?;
        Ok(self.ev.sorted_attrs(inner.unwrap_or(Attrs::empty())))
    }

    /// Whether `inputs.self` asks for submodules.
    fn own(&self, value: Value) -> Result<bool> {
        let (ev, set) = (self.ev, self.ev.force_attrs(value)?);
        match set.iter().map(|attr| self.name(&attr)).find(|name| name != "submodules") {
            Some(name) => Err(Error::other(format!("'inputs.self.{name}' is not supported"))),
            None => Ok(optional(ev, set, "submodules", |it| ev.force_bool(it))? == Some(true)),
        }
    }

    fn input(&self, attr: Attr) -> Result<Declared> {
        let name = self.name(&attr);
        let declared = self.ev.force_attrs(attr.value).and_then(|set| self.declared(&name, set));
        declared.at(attr.pos).map_err(|error| error.with_context(format!("in the input '{name}'")))
    }

    fn declared(&self, name: &str, set: Attrs) -> Result<Declared> {
        let ev = self.ev;
        let is_flake = optional(ev, set, "flake", |flag| ev.force_bool(flag))? != Some(false);
        let follows = optional(ev, set, "follows", |path| text(ev, path)?.parse().into_eval())?;
        let overrides =
            self.members(set, "inputs")?.map(|it| Ok((self.name(&it), self.input(it)?)));
        let overrides = overrides.collect::<Result<_>>()?;
        let url = optional(ev, set, "url", |url| match ev.force(url)?.as_path() {
            Some(path) => Ok([b"path:", &*relative(self.folder, &path)].concat()),
            None => Ok(ev.force_string(url)?.to_vec()),
        })?;
        let mut fields = nix_exec_fetchers::Attrs::new();
        for attr in set.iter() {
            let name = self.name(&attr);
            if !["flake", "follows", "inputs", "url"].contains(&&*name) {
                let field = input_attr(ev, &name, attr.value, "flake input").at(attr.pos)?;
                fields.insert(name, field);
            }
        }

        let reference = if fields.contains_key("type") {
            fields.extend(url.map(|url| ("url".into(), Field::String(url.into()))));
            Some(FlakeRef::from_attrs(fields))
        } else if let Some(stranger) = fields.keys().next() {
            return Err(Error::other(format!("unexpected flake input attribute '{stranger}'")));
        } else {
            url.map(|url| FlakeRef::parse_input(&url, is_flake))
        };
        let target = match (follows, reference.transpose().into_eval()?) {
            (Some(path), _) => Target::Follows(path),
            (None, Some(reference)) => Target::Reference(reference.into()),
            (None, None) => Target::Reference(in_registry(name)?.into()),
        };
        Ok(Declared { target, is_flake, overrides })
    }

    /// A value of `nixConfig` as `nix.conf` would have it.
    fn setting(&self, value: Value) -> Result<String> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        Ok(match value.view() {
            View::Bool(flag) => flag.to_string(),
            View::Int(number) => number.to_string(),
            View::Path(path) => path.to_string(),
            View::List(list) => {
                list.iter().map(|word| text(ev, word)).collect::<Result<Vec<_>>>()?.join(" ")
            }
            _ => text(ev, value)?,
        })
    }
}

fn in_registry(name: &str) -> Result<FlakeRef> {
    let fields = [("type", "indirect"), ("id", name)];
    let fields = fields.map(|(name, text)| (name.into(), Field::String(text.into())));
    FlakeRef::from_attrs(fields.into()).into_eval()
}

/// The way from one absolute path to another.
fn relative(from: &[u8], to: &[u8]) -> Vec<u8> {
    let [from, to] = [from, to].map(|path| Vec::from_iter(path.fields_with(|c| c == '/')));
    let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
    let steps = from[shared..].iter().map(|_| &b".."[..]).chain(to[shared..].iter().copied());
    Some(bstr::join("/", steps)).filter(|path| !path.is_empty()).unwrap_or_else(|| b".".into())
}
