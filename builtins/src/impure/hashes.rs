//! Hashes.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use nix_exec_store::{Hash, HashAlgo, Hasher};

use super::files;
use crate::pure::arguments::{optional, required, text};
use crate::world::{IntoEval, SystemResult, World};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("hashString", |ev, algo, string| {
        Ok(ev.string(algorithm(ev, algo)?.hash(ev.force_string(string)?).to_base16()))
    })
    .strict(),
    Builtin::binary("hashFile", |ev, algo, path| {
        let (mut hasher, path) =
            (Hasher::new(algorithm(ev, algo)?), files::realised_path(ev, path)?);
        let mut file = World::of(ev).open(&path)?.evaluating("opening file", path.as_std())?;
        std::io::copy(&mut file, &mut hasher).evaluating("reading file", path.as_std())?;
        Ok(ev.string(hasher.finish().to_base16()))
    }),
    Builtin::unary("convertHash", |ev, arguments| {
        let arguments = ev.force_attrs(arguments)?;
        let hash = text(ev, required(ev, arguments, "hash")?)?;
        let algo = optional(ev, arguments, "hashAlgo", |algo| algorithm(ev, algo))?;
        let write = match &*text(ev, required(ev, arguments, "toHashFormat")?)? {
            "base16" => Hash::to_base16,
            "nix32" => Hash::to_nix32,
            "base32" => {
                World::of(ev).warn(r#""base32" is a deprecated alias for hash format "nix32"."#);
                Hash::to_nix32
            }
            "base64" => Hash::to_base64,
            "sri" => Hash::to_sri,
            other => {
                let known = "expect 'base16', 'nix32', 'base64' or 'sri'";
                return Err(Error::other(format!("unknown hash format '{other}', {known}")));
            }
        };
        Ok(ev.string(write(&Hash::parse(&hash, algo).into_eval()?)))
    }),
];

fn algorithm(ev: &Evaluator, name: Value) -> Result<HashAlgo> {
    text(ev, name)?.parse().into_eval()
}

/// A hash that a program expects. An empty one stands for zeros, to learn the right one from.
pub(crate) fn expected(ev: &Evaluator, text: &str, algo: Option<HashAlgo>) -> Result<Hash> {
    if !text.is_empty() {
        return Hash::parse(text, algo).into_eval();
    }
    let zeros = Hash::zero(
        algo.ok_or_else(|| Error::other("empty hash requires explicit hash algorithm"))?,
    );
    World::of(ev).warn(format_args!("found empty hash, assuming '{}'", zeros.to_sri()));
    Ok(zeros)
}
