//! The records that Nix's worker protocol and its `--serve` protocol share.

pub mod export;
pub(crate) mod serve;

use std::collections::BTreeSet;
use std::io::{Read, Write};

use bstr::ByteSlice;

use crate::api::MAX_DERIVATION_SIZE;
use crate::format::derivation::{Inputs, Output};
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{Derivation, Hash, HashAlgo, OutputName, PathInfo, StoreDir, StorePath};
use nix_exec_base::bail;
use nix_exec_base::{Error, ErrorKind, Result};

/// The longest message or log line that is read.
pub(crate) const MAX_MESSAGE: usize = 16 << 20;

/// The exit status when a second build gives another output than the first.
pub(crate) const NOT_DETERMINISTIC: u8 = 104;

/// How a build ended, by Nix's numbers.
pub(crate) mod status {
    pub const BUILT: u64 = 0;
    pub const SUBSTITUTED: u64 = 1;
    pub const ALREADY_VALID: u64 = 2;
    pub const PERMANENT_FAILURE: u64 = 3;
    pub const TIMED_OUT: u64 = 8;
    pub const MISC_FAILURE: u64 = 9;
    pub const RESOLVES_TO_ALREADY_VALID: u64 = 13;
    pub const NO_SUBSTITUTERS: u64 = 14;
}

/// Reads everything of a record but its path.
pub(crate) fn read_info(input: &mut dyn Read, dir: &StoreDir, path: StorePath) -> Result<PathInfo> {
    let deriver = input.read_optional_path(dir)?;
    let nar_hash = Hash::parse(&input.read_string(MAX_PATH)?, Some(HashAlgo::Sha256))?;
    let references = input.read_paths(dir)?;
    let (registration_time, nar_size) = (input.read_u64()?, input.read_u64()?);
    let ultimate = input.read_bool()?;
    let signatures: BTreeSet<_> = input.read_list(|input| input.read_string(MAX_PATH))?;
    let ca = input.read_string(MAX_PATH)?;
    let ca = (!ca.is_empty()).then(|| ca.parse()).transpose()?;
    Ok(PathInfo {
        path,
        nar_hash,
        nar_size,
        references,
        deriver,
        registration_time,
        ultimate,
        signatures,
        ca,
    })
}

/// Writes everything of a record but its path.
pub(crate) fn write_info(out: &mut dyn Write, dir: &StoreDir, info: &PathInfo) -> Result<()> {
    out.write_optional_path(dir, info.deriver.as_ref())?;
    out.write_bytes(info.nar_hash.to_base16())?;
    out.write_paths(dir, &info.references)?;
    out.write_u64(info.registration_time)?;
    out.write_u64(info.nar_size)?;
    out.write_bool(info.ultimate)?;
    out.write_strings(&info.signatures)?;
    out.write_bytes(info.ca.map(|address| address.to_string()).unwrap_or_default())
}

/// Writes a derivation whose inputs are all plain paths by now.
pub(crate) fn write_derivation(out: &mut dyn Write, dir: &StoreDir, it: &Derivation) -> Result<()> {
    out.write_u64(it.outputs.len() as u64)?;
    for (name, output) in &it.outputs {
        out.write_bytes(name)?;
        output.fields(dir, it.is_impure()).iter().try_for_each(|field| out.write_bytes(field))?;
    }
    out.write_paths(dir, &it.inputs.sources)?;
    out.write_bytes(&it.system)?;
    out.write_bytes(&it.builder)?;
    out.write_strings(&it.args)?;
    out.write_u64(it.variables().count() as u64)?;
    it.variables().try_for_each(|(name, value)| {
        out.write_bytes(name)?;
        out.write_bytes(value)
    })
}

/// Reads what [`write_derivation`] writes.
pub(crate) fn read_derivation(
    input: &mut dyn Read,
    dir: &StoreDir,
    name: &str,
) -> Result<Derivation> {
    let mut input = input.take(MAX_DERIVATION_SIZE as u64);
    let text = |input: &mut dyn Read| input.read_bytes(MAX_DERIVATION_SIZE).map(Into::into);
    let outputs = input.read_list(|input| {
        let name = OutputName::new(input.read_bytes(MAX_PATH)?)?;
        let mut field = || input.read_string(MAX_PATH);
        Ok((name, Output::with_impurity(dir, [&field()?, &field()?, &field()?])?))
    })?;
    let derivation = Derivation {
        name: name.to_owned(),
        outputs: Default::default(),
        inputs: Inputs { sources: input.read_paths(dir)?, ..Inputs::default() },
        system: text(&mut input)?,
        builder: text(&mut input)?,
        args: input.read_list(|input| text(input))?,
        env: input.read_list(|input| Ok((text(input)?, text(input)?)))?,
    };
    derivation.with_outputs(outputs)
}

/// Reads which path an output turned out to have.
pub(crate) fn read_realisation(
    input: &mut (impl Read + ?Sized),
) -> Result<(OutputName, StorePath)> {
    let id = input.read_string(MAX_PATH)?;
    let json = serde_json::from_slice::<serde_json::Value>(&input.read_bytes(MAX_MESSAGE)?).ok();
    match (id.split_once('!'), json.as_ref().and_then(|json| json.get("outPath")?.as_str())) {
        (Some((_, name)), Some(path)) => {
            Ok((OutputName::new(name)?, StorePath::from_base_name(path)?))
        }
        _ => bail!("the record of the output {id:?} is corrupt"),
    }
}

/// Reads a message meant for a terminal, without its colours.
pub(crate) fn read_message(input: &mut dyn Read) -> Result<String> {
    let bytes = input.read_bytes(MAX_MESSAGE)?;
    let mut text = String::new();
    let mut chars = bytes.trim_ascii_end().chars();
    while let Some(char) = chars.next() {
        match char {
            '\x1b' => _ = chars.find(char::is_ascii_alphabetic),
            _ => text.push(char),
        }
    }
    Ok(text)
}

/// Whether a store says that it does not trust us enough. The protocols have no kinds of error, so
/// this is where the words become one.
pub(crate) fn is_refusal(message: &str) -> bool {
    message.contains("signature") || message.contains("you are not privileged")
}

/// What a build's `status` and `message` come to.
pub(crate) fn outcome(status: u64, message: &str) -> Result<()> {
    use status::*;
    let kind = match status {
        BUILT | SUBSTITUTED | ALREADY_VALID | RESOLVES_TO_ALREADY_VALID => return Ok(()),
        TIMED_OUT => ErrorKind::TimedOut,
        NO_SUBSTITUTERS => ErrorKind::InvalidPath,
        _ if message.contains("hash mismatch in fixed-output") => ErrorKind::HashMismatch,
        MISC_FAILURE => ErrorKind::Other,
        _ => ErrorKind::BuildFailed,
    };
    // Nix indents the later lines to stand under the first.
    let message = message.strip_prefix("error:").unwrap_or(message).replace("\n       ", "\n");
    let error = Error::with_kind(kind, message.trim_start());
    let differs = message.contains("may not be deterministic");
    Err(if differs { error.with_exit_status(NOT_DETERMINISTIC) } else { error })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::fuzz;

    proptest! {
        #![proptest_config(fuzz::seeded())]

        #[test]
        fn records_are_read_back_and_damage_is_survived(info in fuzz::path_info(), damage in fuzz::damage()) {
            let dir = StoreDir::default();
            let read = |bytes: &[u8]| read_info(&mut &*bytes, &dir, info.path.clone());
            let write = |info: &PathInfo| {
                let mut bytes = Vec::new();
                write_info(&mut bytes, &dir, info).map(|()| bytes).unwrap()
            };
            prop_assert_eq!(read(&write(&info)), Ok(info.clone()));
            if let Ok(other) = read(&damage.apply(write(&info))) {
                prop_assert_eq!(read(&write(&other)), Ok(other));
            }
        }

        #[test]
        fn derivations_are_read_back_and_damage_is_survived(
            info in fuzz::path_info(),
            words in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..20), 2..6),
            damage in fuzz::damage(),
        ) {
            let dir = StoreDir::default();
            let output = match info.ca {
                Some(address) => Output::Fixed(info.path, address),
                None => Output::InputAddressed(info.path),
            };
            let args: Vec<bstr::BString> = words.into_iter().map(Into::into).collect();
            let derivation = Derivation {
                name: "a".into(),
                outputs: [(OutputName::OUT, output)].into(),
                inputs: Inputs { sources: info.references, ..Inputs::default() },
                system: args[0].clone(),
                builder: args[1].clone(),
                env: args.windows(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect(),
                args,
            };
            let read = |bytes: &[u8]| read_derivation(&mut &*bytes, &dir, "a");
            let write = |derivation: &Derivation| {
                let mut bytes = Vec::new();
                write_derivation(&mut bytes, &dir, derivation).map(|()| bytes).unwrap()
            };
            prop_assert_eq!(read(&write(&derivation)), Ok(derivation.clone()));
            if let Ok(other) = read(&damage.apply(write(&derivation))) {
                prop_assert_eq!(read(&write(&other)), Ok(other));
            }
        }
    }
}
