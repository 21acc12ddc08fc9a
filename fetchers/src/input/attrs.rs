//! Inputs from and to attribute sets.

use bstr::BString;
use serde_json::{Map, Value};

use super::{Attr, Attrs, FlakeRef, Forge, ForgeKind, Git, Input, Pins, Source, Url};
use super::{is_flake_id, is_git_ref, is_plain_ref};
use crate::{Error, Result};

/// The attributes, besides `type`, that an input of this type may have.
fn allowed(type_name: &str) -> Option<impl Iterator<Item = &'static str> + use<>> {
    let names = match type_name {
        "indirect" => "id ref rev narHash",
        "path" => "path rev revCount lastModified narHash",
        "git" => {
            "url ref rev shallow submodules exportIgnore lastModified revCount narHash allRefs \
             name dirtyRev dirtyShortRev"
        }
        "hg" => "url ref rev revCount narHash name",
        "github" | "gitlab" | "sourcehut" => {
            "owner repo ref rev narHash lastModified host treeHash"
        }
        "tarball" | "file" => "url narHash name unpack rev revCount lastModified",
        _ => return None,
    };
    Some(names.split(' '))
}

const CARRIED: [&str; 4] = ["dirtyRev", "dirtyShortRev", "treeHash", "unpack"];

/// The attributes of Nix's experimental `verified-fetches`.
pub(super) const SIGNING: [&str; 4] = ["verifyCommit", "keytype", "publicKey", "publicKeys"];

impl Input {
    /// Reads the argument of `builtins.fetchTree`.
    pub fn from_attrs(attrs: &Attrs) -> Result<Self> {
        let fields = Fields(attrs);
        let type_name = fields.text("type")?.ok_or_else(|| {
            Error::new("'type' attribute to specify input scheme is required but not provided")
        })?;
        for name in attrs.keys().filter(|name| *name != "type") {
            if type_name == "git" && SIGNING.contains(&&**name) {
                return Err(Error::new(format!(
                    "input attribute '{name}' asks for a commit's signature to be verified, which \
                     nix-exec cannot do; pin the input with 'rev' or 'narHash' instead"
                )));
            }
            if allowed(&type_name).is_some_and(|mut names| !names.any(|known| known == name)) {
                return Err(Error::new(format!(
                    "input attribute '{name}' not supported by scheme '{type_name}'"
                )));
            }
        }
        let reference = fields.text("ref")?;
        let source = fields.source(&type_name, reference.as_deref())?;
        let kept = |&name: &&str| Some((name.into(), attrs.get(name)?.clone()));
        let mut carried: Attrs = CARRIED.iter().filter_map(kept).collect();
        // A whole URL stays as it is spelt, even if we would print it otherwise.
        if let (Source::Git(git), Some(written)) = (&source, fields.bytes("url")?)
            && written.starts_with(format!("{}:", git.url.scheme).as_bytes())
            && *written != git.url.to_string()
        {
            carried.extend(kept(&"url"));
        }
        Ok(Self {
            source,
            reference,
            name: fields.text("name")?,
            pins: Pins {
                rev: fields.text("rev")?,
                nar_hash: fields.text("narHash")?,
                rev_count: fields.int("revCount")?,
                last_modified: fields.int("lastModified")?,
            },
            carried,
        })
    }

    /// The input as an attribute set.
    pub fn to_attrs(&self) -> Attrs {
        let text = |text: &str| Some(Attr::String(text.into()));
        let maybe = |value: &Option<String>| value.as_deref().and_then(text);
        let own = match &self.source {
            Source::Indirect(id) => vec![("id", text(id))],
            Source::Path(path) => vec![("path", Some(Attr::String(path.clone())))],
            Source::Git(git) => vec![
                ("url", text(&git.url.to_string())),
                ("shallow", git.shallow.map(Attr::Bool)),
                ("submodules", git.submodules.map(Attr::Bool)),
                ("exportIgnore", git.export_ignore.map(Attr::Bool)),
                ("allRefs", git.all_refs.map(Attr::Bool)),
            ],
            Source::Mercurial(url) => vec![("url", text(&url.to_string()))],
            Source::Forge(Forge { owner, repo, host, .. }) => {
                vec![("owner", text(owner)), ("repo", text(repo)), ("host", maybe(host))]
            }
            Source::Tarball(url) | Source::File(url) => vec![("url", text(url))],
        };
        let common = [
            ("type", text(self.type_name())),
            ("ref", maybe(&self.reference)),
            ("name", maybe(&self.name)),
            ("rev", maybe(&self.pins.rev)),
            ("narHash", maybe(&self.pins.nar_hash)),
            ("revCount", self.pins.rev_count.map(Attr::Int)),
            ("lastModified", self.pins.last_modified.map(Attr::Int)),
        ];
        own.into_iter()
            .chain(common)
            .filter_map(|(name, value)| Some((name.into(), value?)))
            .chain(self.carried.clone())
            .collect()
    }
}

impl FlakeRef {
    /// Reads the argument of `builtins.flakeRefToString`.
    pub fn from_attrs(mut attrs: Attrs) -> Result<Self> {
        let dir = Fields(&attrs).bytes("dir")?.cloned().unwrap_or_default();
        attrs.remove("dir");
        Ok(Self { input: Input::from_attrs(&attrs)?, dir })
    }

    /// The result of `builtins.parseFlakeRef`.
    pub fn to_attrs(&self) -> Attrs {
        let mut attrs = self.input.to_attrs();
        if !self.dir.is_empty() {
            attrs.insert("dir".into(), Attr::String(self.dir.clone()));
        }
        attrs
    }
}

/// Attributes as lock files and registries have them.
pub(crate) fn attrs_from_json(json: &Map<String, Value>) -> Result<Attrs> {
    let attr = |name, value: &Value| match value {
        Value::Bool(flag) => Ok(Attr::Bool(*flag)),
        Value::String(text) => Ok(Attr::String(text.as_str().into())),
        other => other.as_u64().map(Attr::Int).ok_or_else(|| {
            Error::new(format!("attribute '{name}' is not a string, a Boolean or a natural number"))
        }),
    };
    json.iter().map(|(name, value)| Ok((name.clone(), attr(name, value)?))).collect()
}

pub(crate) fn attrs_to_json(attrs: Attrs) -> Value {
    let json = |attr| match attr {
        Attr::String(text) => Value::from(text.to_string()),
        Attr::Int(number) => number.into(),
        Attr::Bool(flag) => flag.into(),
    };
    attrs.into_iter().map(|(name, attr)| (name, json(attr))).collect()
}

struct Fields<'a>(&'a Attrs);

impl<'a> Fields<'a> {
    fn source(&self, type_name: &str, reference: Option<&str>) -> Result<Source> {
        let check_ref = |system: &str, valid: fn(&str) -> bool| match reference {
            Some(name) if !valid(name) => {
                Err(Error::new(format!("invalid {system} branch/tag name '{name}'")))
            }
            _ => Ok(()),
        };
        Ok(match type_name {
            "indirect" => match self.required("id")?.to_string() {
                id if is_flake_id(&id) => Source::Indirect(id),
                id => return Err(Error::new(format!("'{id}' is not a valid flake ID"))),
            },
            "path" => Source::Path(self.required("path")?.clone()),
            "git" => {
                check_ref("Git", is_git_ref)?;
                Source::Git(Git {
                    url: Url::parse_git(self.required("url")?)?,
                    shallow: self.flag("shallow")?,
                    submodules: self.flag("submodules")?,
                    export_ignore: self.flag("exportIgnore")?,
                    all_refs: self.flag("allRefs")?,
                })
            }
            "hg" => {
                check_ref("Mercurial", is_plain_ref)?;
                Source::Mercurial(Url::parse(self.required("url")?)?)
            }
            "tarball" => Source::Tarball(self.required("url")?.to_string()),
            "file" => Source::File(self.required("url")?.to_string()),
            _ => Source::Forge(Forge {
                kind: ForgeKind::from_name(type_name).ok_or_else(|| {
                    Error::new(format!("input type '{type_name}' is unsupported"))
                })?,
                owner: self.required("owner")?.to_string(),
                repo: self.required("repo")?.to_string(),
                host: self.text("host")?,
            }),
        })
    }

    fn get<T>(&self, name: &str, kind: &str, pick: fn(&'a Attr) -> Option<T>) -> Result<Option<T>> {
        let wrong = || Error::new(format!("input attribute '{name}' is not {kind}"));
        self.0.get(name).map(|value| pick(value).ok_or_else(wrong)).transpose()
    }

    fn bytes(&self, name: &str) -> Result<Option<&'a BString>> {
        self.get(name, "a string", |attr| if let Attr::String(s) = attr { Some(s) } else { None })
    }

    fn int(&self, name: &str) -> Result<Option<u64>> {
        self.get(name, "an integer", |attr| if let Attr::Int(n) = attr { Some(*n) } else { None })
    }

    fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.get(name, "a Boolean", |attr| if let Attr::Bool(b) = attr { Some(*b) } else { None })
    }

    fn text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.bytes(name)?.map(BString::to_string))
    }

    fn required(&self, name: &str) -> Result<&'a BString> {
        self.bytes(name)?.ok_or_else(|| Error::new(format!("input attribute '{name}' is missing")))
    }
}
