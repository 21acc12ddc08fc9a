//! From what a derivation does to the paths of its outputs and of its `.drv` file.
//!
//! Output paths come from the *hash modulo*: the hash of the `.drv` text with each input
//! derivation replaced by its own hash modulo. That of a fixed-output derivation depends on its
//! output alone, so fetching the same bytes in another way rebuilds nothing.

use rustc_hash::FxHashMap;

use super::aterm_write::{
    AFTER_VALUE, list, verbatim, write_command, write_input_derivations, write_outputs,
    write_variable,
};
use super::{Derivation, IMPURE, Inputs, NO_HASH, Output};
use crate::format::hash::base16;
use crate::format::{
    CaMethod, ContentAddress, Hash, HashAlgo, Hasher, OutputName, StoreDir, StorePath,
    StorePathSet, placeholder,
};
use nix_exec_base::Result;
use nix_exec_base::bail;

/// How all the outputs of a derivation get their paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressing {
    /// From the derivation and its inputs; deferred if any of those floats.
    Input,
    /// From the declared hash of the one output.
    Fixed(ContentAddress),
    /// From their contents, after building.
    Floating(CaMethod, HashAlgo),
}

/// A derivation whose outputs have no paths yet. `S` is any byte string, so nothing is copied.
#[derive(Debug)]
pub struct Draft<'a, S> {
    /// Its name, without `.drv`.
    pub name: &'a str,
    /// Its outputs, in any order.
    pub outputs: &'a [OutputName],
    /// How they get their paths.
    pub addressing: Addressing,
    /// What it needs.
    pub inputs: &'a Inputs,
    /// The kind of machine it builds on.
    pub system: &'a [u8],
    /// The program to run.
    pub builder: &'a [u8],
    /// The program's arguments.
    pub args: &'a [S],
    /// Its variables, strictly ascending by name. Those named after outputs are added or replaced.
    pub env: &'a [(S, S)],
}

impl<S: AsRef<[u8]>> Draft<'_, S> {
    fn is_impure(&self) -> bool {
        let is_mark = |(name, value): &(S, S)| {
            name.as_ref() == IMPURE.0.as_bytes() && value.as_ref() == IMPURE.1.as_bytes()
        };
        matches!(self.addressing, Addressing::Floating(..)) && self.env.iter().any(is_mark)
    }
}

/// A finished `.drv` file, not yet written to any store.
#[derive(Clone, Debug)]
pub struct Instantiated {
    /// Where it belongs.
    pub path: StorePath,
    /// What it holds.
    pub text: Vec<u8>,
    /// What it refers to.
    pub references: StorePathSet,
    /// Its outputs, sorted by name.
    pub outputs: Vec<(OutputName, Output)>,
}

/// Reads an input derivation that an [`Instantiator`] has not met.
pub type Loader<'a> = &'a mut dyn FnMut(&StorePath) -> Result<Derivation>;

/// Computes paths of derivations, and remembers what their dependants will need.
#[derive(Debug, Default)]
pub struct Instantiator {
    dir: StoreDir,
    known: FxHashMap<StorePath, Known>,
    // Buffers that keep their capacity from one derivation to the next.
    hashed_inputs: Vec<u8>,
    head: Vec<u8>,
    tail: Vec<u8>,
}

#[derive(Debug)]
struct Known {
    modulo: [u8; 32],
    /// Whether its paths are known only after building something.
    floats: bool,
    outputs: Box<[OutputName]>,
}

impl Instantiator {
    /// One that has met no derivation.
    pub fn new(dir: StoreDir) -> Self {
        Self { dir, ..Self::default() }
    }

    /// The outputs of a derivation that it has met.
    pub fn outputs_of(&self, derivation: &StorePath) -> Option<&[OutputName]> {
        self.known.get(derivation).map(|known| &*known.outputs)
    }

    /// Forgets all derivations but those to `keep`. One that is met again is loaded again.
    pub fn retain(&mut self, keep: impl Fn(&StorePath) -> bool) {
        self.known.retain(|path, _| keep(path));
    }

    /// Finishes `draft`: the work of `builtins.derivationStrict`.
    pub fn instantiate<S: AsRef<[u8]>>(
        &mut self,
        draft: &Draft<'_, S>,
        load: Loader<'_>,
    ) -> Result<Instantiated> {
        let mut names: Box<[OutputName]> = draft.outputs.into();
        names.sort_unstable();
        check_draft(draft, &names)?;
        let (dynamic, impure) = (draft.inputs.is_dynamic(), draft.is_impure());
        let holes = self.write_masked_tail(draft, impure, &names);

        let mut floats = matches!(draft.addressing, Addressing::Floating(..));
        if !matches!(draft.addressing, Addressing::Fixed(_)) {
            floats |= self.hash_inputs(draft.name, draft.inputs, load)?;
        }
        let mut outputs: Vec<_> =
            names.iter().map(|name| (name.clone(), Output::Deferred)).collect();
        match draft.addressing {
            Addressing::Input if floats => {}
            Addressing::Input => {
                self.write_head(dynamic, false, names.iter().map(|name| (name, &Output::Deferred)));
                let masked = self.hash_with_tail(&self.tail);
                for (name, output) in &mut outputs {
                    *output =
                        Output::InputAddressed(self.dir.output_path(draft.name, name, &masked)?);
                }
            }
            Addressing::Fixed(address) => {
                outputs[0].1 = Output::Fixed(self.dir.fixed_path(draft.name, &address)?, address);
            }
            Addressing::Floating(method, algo) => {
                outputs.iter_mut().for_each(|(_, output)| *output = Output::Floating(method, algo));
            }
        }

        self.write_head(dynamic, impure, outputs.iter().map(|(name, output)| (name, output)));
        let outputs_end = self.head.len();
        write_input_derivations(&mut self.head, &self.dir, &draft.inputs.derivations);
        let mut text = Vec::with_capacity(self.head.len() + self.tail.len() + outputs_end + 64);
        text.extend_from_slice(&self.head);
        let mut copied = 0;
        for (hole, (name, output)) in holes.into_iter().zip(&outputs) {
            text.extend_from_slice(&self.tail[copied..hole]);
            copied = hole;
            match output.path() {
                Some(path) => self.dir.print_into(path, &mut text),
                None if *output == Output::Deferred => {}
                None => text.extend_from_slice(placeholder(name).as_bytes()),
            }
        }
        text.extend_from_slice(&self.tail[copied..]);

        let references = draft.inputs.references();
        let path = self.dir.text_path(&[draft.name, ".drv"].concat(), &text, &references)?;
        if !self.known.contains_key(&path) {
            let tail = &text[self.head.len()..];
            self.head.truncate(outputs_end);
            let modulo = self.fixed_hash(&outputs[0].1).unwrap_or_else(|| match impure {
                true => Hash::sha256(NO_HASH),
                false => self.hash_with_tail(tail),
            });
            self.remember(path.clone(), &modulo, floats, names);
        }
        Ok(Instantiated { path, text, references, outputs })
    }

    /// Finishes a whole `derivation`. Outputs without a path get theirs where it can be known;
    /// a path or an output's variable that is given must be the right one.
    pub fn complete(&mut self, derivation: &Derivation, load: Loader<'_>) -> Result<Instantiated> {
        let Derivation { name, inputs, system, builder, .. } = derivation;
        if let Addressing::Floating(..) = derivation.addressing()? {
            check_system(system)?;
            // There is nothing to fill in, but the inputs must have what it takes from them.
            self.hash_inputs(name, inputs, load)?;
            let (text, references) = (derivation.to_aterm(&self.dir), inputs.references());
            let path = self.dir.text_path(&format!("{name}.drv"), &text, &references)?;
            return Ok(Instantiated {
                path,
                text,
                references,
                outputs: derivation.outputs.clone().into_iter().collect(),
            });
        }
        let draft = Draft {
            name,
            outputs: &derivation.outputs.keys().cloned().collect::<Vec<_>>(),
            addressing: derivation.addressing()?,
            inputs,
            system,
            builder,
            args: &derivation.args.iter().collect::<Vec<_>>(),
            env: &derivation.env.iter().collect::<Vec<_>>(),
        };
        let done = self.instantiate(&draft, load)?;
        for ((output, right), given) in done.outputs.iter().zip(derivation.outputs.values()) {
            let right = right.path().map(|path| self.dir.print(path)).unwrap_or_default();
            if let Some(given) =
                given.path().map(|path| self.dir.print(path)).filter(|it| *it != right)
            {
                bail!("derivation '{name}' has incorrect output '{given}', should be '{right}'");
            }
            let variable = derivation.var(output.as_str()).unwrap_or_default();
            if !variable.is_empty() && !right.is_empty() && variable != right.as_bytes() {
                bail!(
                    "derivation '{name}' has incorrect environment variable '{output}', should be '{right}'"
                );
            }
        }
        Ok(done)
    }

    /// The hash modulo with the outputs masked. Input-addressed paths follow from it, and it is
    /// the key under which a store records what a floating output turned out to be.
    pub fn masked_hash(&mut self, derivation: &Derivation, load: Loader<'_>) -> Result<Hash> {
        Ok(self.hash_modulo(derivation, true, load)?.0)
    }

    fn hash_modulo(
        &mut self,
        derivation: &Derivation,
        masked: bool,
        load: Loader<'_>,
    ) -> Result<(Hash, bool)> {
        if let Some(hash) = derivation.outputs.values().find_map(|output| self.fixed_hash(output)) {
            return Ok((hash, false));
        }
        if derivation.is_impure() {
            return Ok((Hash::sha256(NO_HASH), true));
        }
        let floats = self.hash_inputs(&derivation.name, &derivation.inputs, load)?
            || matches!(derivation.addressing()?, Addressing::Floating(..));
        let outputs = derivation.outputs.iter().map(|(name, output)| match output {
            Output::InputAddressed(_) if masked => (name, &Output::Deferred),
            _ => (name, output),
        });
        self.write_head(derivation.inputs.is_dynamic(), false, outputs);
        self.tail.clear();
        derivation.write_tail(&mut self.tail, &self.dir, masked);
        Ok((self.hash_with_tail(&self.tail), floats))
    }

    fn fixed_hash(&self, output: &Output) -> Option<Hash> {
        let Output::Fixed(path, address) = output else { return None };
        Some(Hash::sha256(address.fixed_output_fingerprint() + &self.dir.print(path)))
    }

    fn remember(&mut self, path: StorePath, hash: &Hash, floats: bool, outputs: Box<[OutputName]>) {
        let modulo = std::array::from_fn(|index| hash.digest()[index]);
        self.known.insert(path, Known { modulo, floats, outputs });
    }

    /// Meets `root` and everything below it, without recursion: chains can be long.
    fn meet(&mut self, root: &StorePath, load: Loader<'_>) -> Result<()> {
        let mut stack = vec![(root.clone(), load(root)?)];
        let mut open = StorePathSet::from([root.clone()]);
        while let Some((path, derivation)) = stack.last() {
            let fixed = matches!(derivation.addressing()?, Addressing::Fixed(_));
            let mut inputs = derivation.inputs.derivations.keys();
            match inputs.find(|input| !fixed && !self.known.contains_key(input)) {
                Some(input) if !open.insert(input.clone()) => {
                    bail!("derivation '{}' depends on itself", self.dir.print(input))
                }
                Some(input) => stack.push((input.clone(), load(input)?)),
                None => {
                    let (hash, floats) = self.hash_modulo(derivation, false, load)?;
                    self.remember(
                        path.clone(),
                        &hash,
                        floats,
                        derivation.outputs.keys().cloned().collect(),
                    );
                    stack.pop();
                }
            }
        }
        Ok(())
    }

    /// Writes the list of inputs as it is hashed, and says whether any of them floats.
    fn hash_inputs(&mut self, name: &str, inputs: &Inputs, load: Loader<'_>) -> Result<bool> {
        let mut floats = false;
        let mut taken = Vec::with_capacity(inputs.derivations.len() + 4);
        for (input, node) in &inputs.derivations {
            let known = match self.known.get(input) {
                Some(known) => known,
                None => {
                    // Meeting it goes through the buffers, and the tail may be in use.
                    let tail = std::mem::take(&mut self.tail);
                    self.meet(input, load)?;
                    self.tail = tail;
                    &self.known[input]
                }
            };
            floats |= known.floats;
            for output in &node.outputs {
                if !known.outputs.contains(output) {
                    let input = self.dir.print(input);
                    bail!(
                        "derivation '{name}' needs the output '{output}', which '{input}' does not have"
                    );
                }
                taken.push((known.modulo, output));
            }
        }
        taken.sort_unstable();
        taken.dedup();
        self.hashed_inputs.clear();
        list(&mut self.hashed_inputs, taken.chunk_by(|a, b| a.0 == b.0), |out, same| {
            out.extend_from_slice(b"(\"");
            out.extend(base16(&same[0].0));
            out.extend_from_slice(b"\",");
            list(out, same, |out, (_, output)| verbatim(out, output));
            out.push(b')');
        });
        Ok(floats)
    }

    fn write_head<'a>(
        &mut self,
        dynamic: bool,
        impure: bool,
        outputs: impl Iterator<Item = (&'a OutputName, &'a Output)>,
    ) {
        self.head.clear();
        write_outputs(&mut self.head, &self.dir, dynamic, impure, outputs);
    }

    fn hash_with_tail(&self, tail: &[u8]) -> Hash {
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        [&self.head, &self.hashed_inputs, tail].into_iter().for_each(|part| hasher.update(part));
        hasher.finish()
    }

    /// Writes the tail with an empty variable for each output, and returns where their values go.
    fn write_masked_tail<S: AsRef<[u8]>>(
        &mut self,
        draft: &Draft<'_, S>,
        impure: bool,
        outputs: &[OutputName],
    ) -> Vec<usize> {
        let out = &mut self.tail;
        out.clear();
        write_command(
            out,
            &self.dir,
            &draft.inputs.sources,
            draft.system,
            draft.builder,
            draft.args,
        );
        let env = draft.env.iter().map(|(name, value)| (name.as_ref(), value.as_ref()));
        let mut env = env.filter(|(name, _)| !impure || *name != IMPURE.0.as_bytes()).peekable();
        let mut outputs = outputs.iter().map(OutputName::as_ref).peekable();
        let merged = std::iter::from_fn(|| {
            match outputs.next_if(|output| env.peek().is_none_or(|(name, _)| output <= name)) {
                Some(output) => {
                    env.next_if(|(name, _)| *name == output);
                    Some((output, None))
                }
                None => env.next().map(|(name, value)| (name, Some(value))),
            }
        });
        let mut holes = Vec::with_capacity(draft.outputs.len());
        list(out, merged, |out, (name, value)| {
            write_variable(out, name, value.unwrap_or_default());
            if value.is_none() {
                holes.push(out.len() - AFTER_VALUE);
            }
        });
        out.push(b')');
        holes
    }
}

fn check_draft<S: AsRef<[u8]>>(draft: &Draft<'_, S>, sorted_outputs: &[OutputName]) -> Result<()> {
    check_system(draft.system)?;
    if sorted_outputs.is_empty() {
        bail!("derivation cannot have an empty set of outputs");
    }
    if let Some([twice, _]) = sorted_outputs.array_windows().find(|[a, b]| a == b) {
        bail!("duplicate derivation output '{twice}'");
    }
    if matches!(draft.addressing, Addressing::Fixed(_)) && sorted_outputs != [OutputName::OUT] {
        bail!("multiple outputs are not supported in fixed-output derivations");
    }
    if !draft.env.is_sorted_by(|a, b| a.0.as_ref() < b.0.as_ref()) {
        bail!("the variables of derivation '{}' are repeated or out of order", draft.name);
    }
    Ok(())
}

/// It is written into the file without escapes.
fn check_system(system: &[u8]) -> Result<()> {
    if system.iter().any(|byte| matches!(byte, b'"' | b'\\')) {
        bail!("the 'system' of a derivation cannot contain a quotation mark or a backslash");
    }
    Ok(())
}
