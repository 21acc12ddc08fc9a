//! `flake.lock`: a graph of inputs. Versions 5 to 7 are read, and 7 is written.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::str::FromStr;

use nix_exec_base::{Context, Settings, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::input::{attrs_from_json, attrs_to_json, is_flake_id};
use crate::{Error, FlakeRef, Result};

const VERSIONS: std::ops::RangeInclusive<u64> = 5..=7;
/// How deeply inputs may nest, and how many `follows` may lead to one. Both recurse.
pub(super) const MAX_DEPTH: usize = 256;

/// An input of an input of … a flake, as in `a/b`. The empty one is the flake itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct InputPath(pub(super) Vec<String>);

impl InputPath {
    pub(super) fn join(&self, rest: &[String]) -> Self {
        Self([&self.0, rest].concat())
    }
}

impl FromStr for InputPath {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name = |name: &str| match is_flake_id(name) {
            true => Ok(name.to_owned()),
            false => Err(Error::new(format!("invalid flake input path element '{name}'"))),
        };
        text.split('/').filter(|name| !name.is_empty()).map(name).collect::<Result<_>>().map(Self)
    }
}

impl fmt::Display for InputPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("/"))
    }
}

/// The inputs of a flake, and theirs.
#[derive(Clone, Debug)]
pub struct LockFile {
    /// The flake itself, and then its inputs.
    pub nodes: Vec<Node>,
}

/// A flake or another input.
#[derive(Clone, Debug, Default)]
pub struct Node {
    /// Its inputs by their names.
    pub inputs: BTreeMap<String, Edge>,
    /// `None` for the root.
    pub entry: Option<Entry>,
}

/// What an input's name leads to.
#[derive(Clone, Debug)]
pub enum Edge {
    /// The node with this index.
    Node(usize),
    /// Whatever this leads to from the root.
    Follows(InputPath),
}

/// Where a node's files come from.
#[derive(Clone, Debug)]
pub struct Entry {
    /// What is fetched.
    pub locked: FlakeRef,
    /// What `flake.nix` asked for.
    pub original: FlakeRef,
    /// Whether it has a `flake.nix` to be evaluated.
    pub is_flake: bool,
    /// For a relative path, the flake that it counts from.
    pub parent: Option<InputPath>,
}

#[derive(Deserialize)]
struct StoredNode {
    #[serde(default)]
    inputs: BTreeMap<String, Value>,
    locked: Option<Map<String, Value>>,
    /// Version 5 keeps a part of `locked` here.
    #[serde(default)]
    info: Map<String, Value>,
    original: Option<Map<String, Value>>,
    flake: Option<bool>,
    parent: Option<InputPath>,
}

fn malformed(error: serde_json::Error) -> Error {
    Error::new(error.to_string())
}

struct Reader<'a> {
    stored: &'a Value,
    settings: &'a Settings,
    lock: LockFile,
    known: HashMap<String, usize>,
}

impl Reader<'_> {
    fn node(&mut self, key: &str, path: &InputPath) -> Result<usize> {
        let place = || match path.0.is_empty() {
            true => format!("node '{key}'"),
            false => format!("input '{path}'"),
        };
        let index = self.lock.nodes.len();
        let (inputs, entry) = self.entry(key, path).context(place)?;
        self.lock.nodes.push(Node { inputs: BTreeMap::new(), entry });
        self.known.insert(key.into(), index);
        for (name, target) in inputs {
            let path = path.join(std::slice::from_ref(&name));
            let edge = match target {
                Value::String(key) => Edge::Node(match self.known.get(&key) {
                    Some(&LockFile::ROOT) => bail!("input '{path}' is a cycle to the root node"),
                    Some(&known) => known,
                    None => self.node(&key, &path)?,
                }),
                other => Edge::Follows(serde_json::from_value(other).map_err(|_| {
                    Error::new(format!("input '{path}' is neither a name nor a list of names"))
                })?),
            };
            self.lock.nodes[index].inputs.insert(name, edge);
        }
        Ok(index)
    }

    fn entry(
        &self,
        key: &str,
        path: &InputPath,
    ) -> Result<(BTreeMap<String, Value>, Option<Entry>)> {
        let Some(stored) = self.stored.get(key) else { bail!("there is no node '{key}'") };
        let node = StoredNode::deserialize(stored).map_err(malformed)?;
        if path.0.is_empty() {
            return Ok((node.inputs, None));
        } else if path.0.len() > MAX_DEPTH {
            bail!("inputs are nested more than {MAX_DEPTH} deep");
        }
        let reference = |name, json: Option<Map<_, _>>, more| {
            let Some(mut json) = json else { bail!("attribute '{name}' is missing") };
            json.extend(more);
            attrs_from_json(&json).and_then(FlakeRef::from_attrs).context(|| format!("in '{name}'"))
        };
        let entry = Entry {
            locked: reference("locked", node.locked, node.info)?,
            original: reference("original", node.original, Map::new())?,
            is_flake: node.flake.unwrap_or(true),
            parent: node.parent,
        };
        entry.locked.to_url()?;
        if !entry.is_locked(self.settings)? {
            bail!("'{}' is an unlocked input; '--allow-dirty-locks' accepts one", entry.locked);
        }
        Ok((node.inputs, Some(entry)))
    }
}

impl Entry {
    fn is_locked(&self, settings: &Settings) -> Result<bool> {
        let input = &self.locked.input;
        Ok(input.relative_path().is_some() || input.is_locked(settings)?)
    }
}

impl Default for LockFile {
    fn default() -> Self {
        Self { nodes: vec![Node::default()] }
    }
}

impl LockFile {
    /// The index of the flake itself.
    pub const ROOT: usize = 0;

    /// The lock of `flake`, which is empty if it has no such file.
    pub(super) fn of_flake(
        text: Option<&[u8]>,
        flake: &FlakeRef,
        settings: &Settings,
    ) -> Result<Self> {
        let parsed = text.map_or_else(|| Ok(Self::default()), |text| Self::parse(text, settings));
        parsed.context(|| format!("in the flake.lock of '{flake}'"))
    }

    pub(crate) fn parse(text: &[u8], settings: &Settings) -> Result<Self> {
        let text = nix_exec_base::without_byte_order_mark(text);
        let json: Value = serde_json::from_slice(text).map_err(malformed)?;
        let version = &json["version"];
        if !version.as_u64().is_some_and(|version| VERSIONS.contains(&version)) {
            bail!("unsupported version {version}; those from 5 to 7 can be read");
        }
        let Some(root) = json["root"].as_str() else { bail!("'root' does not name a node") };
        let (lock, known) = (Self { nodes: Vec::new() }, HashMap::new());
        let mut reader = Reader { stored: &json["nodes"], settings, lock, known };
        reader.node(root, &InputPath::default())?;
        Ok(reader.lock)
    }

    pub(crate) fn to_text(&self) -> String {
        format!("{:#}\n", self.to_json())
    }

    pub(super) fn to_json(&self) -> Value {
        let mut nodes = Map::new();
        let root = self.write(Self::ROOT, "root", &mut HashMap::new(), &mut nodes);
        json!({ "nodes": nodes, "root": root, "version": VERSIONS.end() })
    }

    /// Gives a node the name of the first input that leads to it, with a number if that is taken.
    fn write(
        &self,
        index: usize,
        name: &str,
        keys: &mut HashMap<usize, String>,
        nodes: &mut Map<String, Value>,
    ) -> String {
        if let Some(key) = keys.get(&index) {
            return key.clone();
        }
        let (mut key, mut number) = (name.to_owned(), 1);
        while nodes.contains_key(&key) {
            number += 1;
            key = format!("{name}_{number}");
        }
        keys.insert(index, key.clone());
        nodes.insert(key.clone(), Value::Null);

        let (Node { inputs, entry }, mut json) = (&self.nodes[index], json!({}));
        for (name, edge) in inputs {
            json["inputs"][name] = match edge {
                Edge::Node(child) => self.write(*child, name, keys, nodes).into(),
                Edge::Follows(path) => json!(path),
            };
        }
        if let Some(Entry { locked, original, is_flake, parent }) = entry {
            json["locked"] = attrs_to_json(locked.to_attrs());
            json["original"] = attrs_to_json(original.to_attrs());
            if !is_flake {
                json["flake"] = false.into();
            }
            if let Some(parent) = parent {
                json["parent"] = json!(parent);
            }
        }
        nodes.insert(key.clone(), json);
        key
    }

    /// The node that an edge leads to in the end, if there is one.
    pub fn follow(&self, edge: &Edge) -> Result<Option<usize>> {
        self.follow_after(edge, &mut Vec::new())
    }

    /// As in Nix, a path that comes up twice on the way counts as a cycle, even if it led somewhere.
    fn follow_after<'a>(
        &'a self,
        edge: &'a Edge,
        seen: &mut Vec<&'a InputPath>,
    ) -> Result<Option<usize>> {
        let path = match edge {
            Edge::Node(index) => return Ok(Some(*index)),
            Edge::Follows(path) => path,
        };
        if let Some(first) = seen.iter().position(|earlier| *earlier == path) {
            let cycle =
                Vec::from_iter(seen[first..].iter().chain([&path]).map(|it| it.to_string()));
            bail!("follow cycle detected: [{}]", cycle.join(" -> "));
        } else if seen.len() > MAX_DEPTH {
            bail!("more than {MAX_DEPTH} 'follows' lead to the input '{path}'");
        }
        seen.push(path);
        let mut node = Self::ROOT;
        for name in &path.0 {
            let edge = self.nodes[node].inputs.get(name);
            match edge.map(|edge| self.follow_after(edge, seen)).transpose()?.flatten() {
                Some(next) => node = next,
                None => return Ok(None),
            }
        }
        Ok(Some(node))
    }

    /// Every edge, by the first path that leads to it.
    pub fn edges(&self) -> BTreeMap<InputPath, &Edge> {
        let (mut edges, mut seen) = (BTreeMap::new(), BTreeSet::new());
        let mut pending = vec![(InputPath::default(), Self::ROOT)];
        while let Some((path, node)) = pending.pop() {
            if !seen.insert(node) {
                continue;
            }
            for (name, edge) in self.nodes[node].inputs.iter().rev() {
                let path = path.join(std::slice::from_ref(name));
                if let Edge::Node(child) = edge {
                    pending.push((path.clone(), *child));
                }
                edges.insert(path, edge);
            }
        }
        edges
    }

    /// Fails unless every `follows` leads to a node.
    pub(crate) fn check(&self) -> Result<()> {
        for (path, edge) in self.edges() {
            if let (Edge::Follows(target), None) = (edge, self.follow(edge)?) {
                bail!("input '{path}' follows a non-existent input '{target}'");
            }
        }
        Ok(())
    }

    pub(super) fn first_unlocked(&self, settings: &Settings) -> Result<Option<&FlakeRef>> {
        for entry in self.nodes.iter().filter_map(|node| node.entry.as_ref()) {
            if !entry.is_locked(settings)? {
                return Ok(Some(&entry.locked));
            }
        }
        Ok(None)
    }

    /// For people: the inputs that are not as in `old`, each after a line break.
    pub(crate) fn changes_from(&self, old: &Self) -> String {
        let (before, after) = (old.descriptions(), self.descriptions());
        let change = |path| match (before.get(path), after.get(path)) {
            (None, Some(new)) => format!("\n• Added input '{path}':\n    {new}"),
            (Some(_), None) => format!("\n• Removed input '{path}'"),
            (Some(old), Some(new)) if old != new => {
                format!("\n• Updated input '{path}':\n    {old}\n  → {new}")
            }
            _ => String::new(),
        };
        BTreeSet::from_iter(before.keys().chain(after.keys())).into_iter().map(change).collect()
    }

    fn descriptions(&self) -> BTreeMap<InputPath, String> {
        let describe = |edge: &Edge| match edge {
            Edge::Follows(path) => Some(format!("follows '{path}'")),
            Edge::Node(index) => {
                let locked = &self.nodes[*index].entry.as_ref()?.locked;
                let seconds = locked.input.pins.last_modified.and_then(|it| it.try_into().ok());
                let time = seconds.and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
                let date = time.map(|time| time.strftime(" (%Y-%m-%d)").to_string());
                Some(format!("'{locked}'{}", date.unwrap_or_default()))
            }
        };
        self.edges().into_iter().filter_map(|(path, edge)| Some((path, describe(edge)?))).collect()
    }
}
