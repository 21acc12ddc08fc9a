//! Hashes.

use nix_exec_evaluator::{Builtin, Error, Evaluator, Result, Value};
use nix_exec_store::{Hash, HashAlgo, Hasher};

use crate::arguments::{optional, required, text};
use crate::errors::{StoreResult, SystemResult};
use crate::{Session, files};

pub(crate) static BUILTINS: &[Builtin] = &[
    Builtin::binary("hashString", |ev, algo, string| {
        Ok(ev.string(algorithm(ev, algo)?.hash(ev.force_string(string)?).to_base16()))
    })
    .strict(),
    Builtin::binary("hashFile", |ev, algo, path| {
        let (mut hasher, path) =
            (Hasher::new(algorithm(ev, algo)?), files::realised_path(ev, path)?);
        std::io::copy(&mut files::open(ev, path)?, &mut hasher)
            .evaluating("reading file", path.as_std())?;
        Ok(ev.string(hasher.finish().to_base16()))
    }),
    Builtin::unary("convertHash", |ev, arguments| {
        let arguments = ev.force_attrs(arguments)?;
        let hash = text(ev, required(ev, arguments, "hash")?)?;
        let algo = optional(ev, arguments, "hashAlgo", |algo| algorithm(ev, algo))?;
        let write = match &*text(ev, required(ev, arguments, "toHashFormat")?)? {
            "base16" => Hash::to_base16,
            "nix32" | "base32" => Hash::to_nix32,
            "base64" => Hash::to_base64,
            "sri" => Hash::to_sri,
            other => {
                let known = "expect 'base16', 'nix32', 'base64' or 'sri'";
                return Err(Error::other(format!("unknown hash format '{other}', {known}")));
            }
        };
        Ok(ev.string(write(&Hash::parse(&hash, algo).evaluated()?)))
    }),
];

fn algorithm(ev: &Evaluator, name: Value) -> Result<HashAlgo> {
    text(ev, name)?.parse().evaluated()
}

/// A hash that a program expects. An empty one stands for zeros, to learn the right one from.
pub(crate) fn expected(ev: &Evaluator, text: &str, algo: Option<HashAlgo>) -> Result<Hash> {
    if !text.is_empty() {
        return Hash::parse(text, algo).evaluated();
    }
    let zeros = Hash::zero(
        algo.ok_or_else(|| Error::other("empty hash requires explicit hash algorithm"))?,
    );
    Session::of(ev)
        .config()
        .log
        .warn(format_args!("found empty hash, assuming '{}'", zeros.to_sri()));
    Ok(zeros)
}
