//! The one `.drv` reader. Whatever is a set or a map must be sorted and free of duplicates.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use bstr::{BString, ByteSlice};

use super::{Derivation, InputOutputs, Inputs, Output, check_input_depth};
use crate::format::{OutputName, StoreDir, StorePath};
use nix_exec_base::bail;
use nix_exec_base::{Context, Result};

impl Derivation {
    /// Reads the text of a `.drv` file. `name` is that of the file, without its hash and `.drv`.
    pub fn from_aterm(dir: &StoreDir, name: &str, text: &[u8]) -> Result<Self> {
        let mut reader = Reader { dir, rest: text, dynamic: false };
        let derivation = reader.derivation(name).context(|| {
            format!("error parsing derivation '{name}' at byte {}", text.len() - reader.rest.len())
        })?;
        derivation.addressing()?;
        Ok(derivation)
    }

    /// Reads no further than the outputs.
    pub(crate) fn outputs_from_aterm(
        dir: &StoreDir,
        text: &[u8],
    ) -> Result<BTreeMap<OutputName, Output>> {
        let outputs = Reader { dir, rest: text, dynamic: false }.outputs()?;
        Ok(outputs.into_iter().map(|(name, (output, _))| (name, output)).collect())
    }
}

struct Reader<'a> {
    dir: &'a StoreDir,
    rest: &'a [u8],
    dynamic: bool,
}

impl Reader<'_> {
    fn outputs(&mut self) -> Result<BTreeMap<OutputName, (Output, bool)>> {
        if self.accept("DrvWithVersion(") {
            let version = self.string()?;
            if version != "xp-dyn-drv" {
                bail!("unknown derivation format version '{version}'");
            }
            self.dynamic = true;
            self.expect(",")?;
        } else {
            self.expect("Derive(")?;
        }
        self.map(Self::output_name, Self::output)
    }

    fn derivation(&mut self, name: &str) -> Result<Derivation> {
        let outputs = self.outputs()?;
        let derivations =
            self.next(|reader| reader.map(Self::path, |reader| reader.input_outputs(0)))?;
        if let Some(path) = derivations.keys().find(|path| !path.is_derivation()) {
            bail!("the input '{}' is not a derivation", self.dir.print(path));
        }
        let sources = self.next(|reader| reader.set(Self::path))?;
        let system = self.next(Self::string)?;
        let builder = self.next(Self::string)?;
        let mut args = Vec::new();
        self.next(|reader| reader.list(|reader| reader.string().map(|arg| args.push(arg))))?;
        let env = self.next(|reader| reader.map(Self::string, Self::string))?;
        self.expect(")")?;
        if !self.rest.is_empty() {
            bail!("expected the end of the file");
        }
        let inputs = Inputs { sources, derivations };
        let (name, none) = (name.to_owned(), BTreeMap::new());
        Derivation { name, outputs: none, inputs, system, builder, args, env }.with_outputs(outputs)
    }

    fn output(&mut self) -> Result<(Output, bool)> {
        let fields = [self.string()?, self.next(Self::string)?, self.next(Self::string)?];
        let [path, method, hash] = fields.each_ref().map(|field| field.to_str_lossy());
        Output::with_impurity(self.dir, [&path, &method, &hash])
    }

    fn input_outputs(&mut self, depth: usize) -> Result<InputOutputs> {
        check_input_depth(depth)?;
        let nested = self.dynamic && self.accept("(");
        let mut node = InputOutputs { outputs: self.set(Self::output_name)?, ..Default::default() };
        if nested {
            self.expect(",")?;
            node.dynamic = self.map(Self::output_name, |reader| reader.input_outputs(depth + 1))?;
            self.expect(")")?;
        }
        Ok(node)
    }

    fn output_name(&mut self) -> Result<OutputName> {
        OutputName::new(self.string()?)
    }

    fn path(&mut self) -> Result<StorePath> {
        self.dir.parse(self.string()?)
    }

    fn string(&mut self) -> Result<BString> {
        self.expect("\"")?;
        let mut text = Vec::new();
        while let Some(at) = memchr::memchr2(b'"', b'\\', self.rest) {
            text.extend_from_slice(&self.rest[..at]);
            match &self.rest[at..] {
                [b'"', rest @ ..] => {
                    self.rest = rest;
                    return Ok(text.into());
                }
                [_, escape, rest @ ..] => {
                    text.push(match escape {
                        b'n' => b'\n',
                        b'r' => b'\r',
                        b't' => b'\t',
                        other => *other,
                    });
                    self.rest = rest;
                }
                _ => break,
            }
        }
        bail!("unterminated string")
    }

    fn list(&mut self, mut item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.expect("[")?;
        if self.accept("]") {
            return Ok(());
        }
        loop {
            item(self)?;
            if !self.accept(",") {
                return self.expect("]");
            }
        }
    }

    fn set<T: Ord + Display>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<BTreeSet<T>> {
        let mut items = Vec::new();
        self.list(|reader| {
            items.push(after(items.last(), item(reader)?)?);
            Ok(())
        })?;
        Ok(items.into_iter().collect())
    }

    fn map<K: Ord + Display, V>(
        &mut self,
        key: fn(&mut Self) -> Result<K>,
        mut value: impl FnMut(&mut Self) -> Result<V>,
    ) -> Result<BTreeMap<K, V>> {
        let mut entries: Vec<(K, V)> = Vec::new();
        self.list(|reader| {
            reader.expect("(")?;
            let key = after(entries.last().map(|(key, _)| key), key(reader)?)?;
            entries.push((key, reader.next(&mut value)?));
            reader.expect(")")
        })?;
        Ok(entries.into_iter().collect())
    }

    /// A comma, then a field.
    fn next<T>(&mut self, field: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect(",")?;
        field(self)
    }

    fn accept(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        if !self.accept(token) {
            bail!("expected '{token}'");
        }
        Ok(())
    }
}

fn after<T: Ord + Display>(previous: Option<&T>, item: T) -> Result<T> {
    match previous {
        Some(previous) if *previous == item => bail!("'{item}' is listed twice"),
        Some(previous) if *previous > item => bail!("'{item}' must come before '{previous}'"),
        _ => Ok(item),
    }
}
