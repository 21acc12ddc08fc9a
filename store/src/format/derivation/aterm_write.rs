//! The one `.drv` writer.
//!
//! A `.drv` is written in two halves. The *head* lists outputs and input derivations, and differs
//! between the file and the texts that are hashed. The *tail* is the bulk, and is escaped once.

use std::collections::BTreeMap;

use super::{Derivation, InputOutputs, Output};
use crate::format::{OutputName, StoreDir, StorePath, StorePathSet};

impl Derivation {
    /// The text of the `.drv` file.
    pub fn to_aterm(&self, dir: &StoreDir) -> Vec<u8> {
        let mut text = Vec::with_capacity(4096);
        write_outputs(&mut text, dir, self.inputs.is_dynamic(), self.is_impure(), &self.outputs);
        write_input_derivations(&mut text, dir, &self.inputs.derivations);
        self.write_tail(&mut text, dir, false);
        text
    }

    /// With `masked`, the variables named after outputs are written as empty.
    pub(super) fn write_tail(&self, out: &mut Vec<u8>, dir: &StoreDir, masked: bool) {
        write_command(out, dir, &self.inputs.sources, &self.system, &self.builder, &self.args);
        list(out, self.variables(), |out, (name, value)| {
            let hide =
                masked && self.outputs.keys().any(|output| output.as_ref() == name.as_slice());
            write_variable(out, name, if hide { b"" } else { value });
        });
        out.push(b')');
    }
}

pub(super) fn write_outputs<'a>(
    out: &mut Vec<u8>,
    dir: &StoreDir,
    dynamic: bool,
    impure: bool,
    outputs: impl IntoIterator<Item = (&'a OutputName, &'a Output)>,
) {
    out.extend_from_slice(if dynamic { b"DrvWithVersion(\"xp-dyn-drv\"," } else { b"Derive(" });
    list(out, outputs, |out, (name, output)| {
        out.push(b'(');
        verbatim(out, name);
        if let Output::InputAddressed(output) = output {
            out.push(b',');
            path(out, dir, output);
            out.extend_from_slice(br#","","""#);
        } else {
            for field in output.fields(dir, impure) {
                out.push(b',');
                verbatim(out, field);
            }
        }
        out.push(b')');
    });
    out.push(b',');
}

pub(super) fn write_input_derivations(
    out: &mut Vec<u8>,
    dir: &StoreDir,
    inputs: &BTreeMap<StorePath, InputOutputs>,
) {
    list(out, inputs, |out, (derivation, node)| {
        out.push(b'(');
        path(out, dir, derivation);
        write_input_outputs(out, node);
    });
}

fn write_input_outputs(out: &mut Vec<u8>, node: &InputOutputs) {
    out.push(b',');
    if node.dynamic.is_empty() {
        list(out, &node.outputs, verbatim);
    } else {
        out.push(b'(');
        list(out, &node.outputs, verbatim);
        out.push(b',');
        list(out, &node.dynamic, |out, (name, next)| {
            out.push(b'(');
            verbatim(out, name);
            write_input_outputs(out, next);
        });
        out.push(b')');
    }
    out.push(b')');
}

/// The tail up to the list of variables.
pub(super) fn write_command(
    out: &mut Vec<u8>,
    dir: &StoreDir,
    sources: &StorePathSet,
    system: &[u8],
    builder: &[u8],
    args: &[impl AsRef<[u8]>],
) {
    out.push(b',');
    list(out, sources, |out, source| path(out, dir, source));
    out.push(b',');
    // Nix does not escape it, and store paths depend on that.
    verbatim(out, system);
    out.push(b',');
    escaped(out, builder);
    out.push(b',');
    list(out, args, |out, arg| escaped(out, arg.as_ref()));
    out.push(b',');
}

/// How many bytes follow the value in what [`write_variable`] writes.
pub(super) const AFTER_VALUE: usize = 2;

pub(super) fn write_variable(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.push(b'(');
    escaped(out, name);
    out.push(b',');
    escaped(out, value);
    out.push(b')');
}

pub(super) fn list<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write(out, item);
    }
    out.push(b']');
}

fn path(out: &mut Vec<u8>, dir: &StoreDir, path: &StorePath) {
    out.push(b'"');
    dir.print_into(path, out);
    out.push(b'"');
}

pub(super) fn verbatim(out: &mut Vec<u8>, text: impl AsRef<[u8]>) {
    out.push(b'"');
    out.extend_from_slice(text.as_ref());
    out.push(b'"');
}

fn escaped(out: &mut Vec<u8>, mut text: &[u8]) {
    out.reserve(text.len() + 2);
    out.push(b'"');
    while let Some(at) = find_suspect(text) {
        out.extend_from_slice(&text[..at]);
        match text[at] {
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            b'\t' => out.extend_from_slice(b"\\t"),
            byte @ (b'"' | b'\\') => out.extend_from_slice(&[b'\\', byte]),
            byte => out.push(byte),
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
    out.push(b'"');
}

/// The first quote, backslash or byte up to `\r`, looking at eight bytes at a time.
fn find_suspect(text: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    // The lowest bit set marks the first byte below `limit`; higher ones may be wrong.
    let below =
        |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, rest) = text.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let marks = below(word, b'\r' + 1) | equal(word, b'"') | equal(word, b'\\');
        if marks != 0 {
            return Some(index * 8 + marks.trailing_zeros() as usize / 8);
        }
    }
    let at = rest.iter().position(|byte| matches!(byte, 0..=b'\r' | b'"' | b'\\'))?;
    Some(words.len() * 8 + at)
}
