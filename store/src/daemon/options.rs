//! The settings that a daemon on this machine is told when we connect.

use std::collections::BTreeMap;
use std::io::Write;

use crate::signature::DEFAULT_KEYS;
use crate::wire::WireWrite;
use crate::{Config, Result, Settings};

/// The settings that mean something to a daemon. It warns an untrusted user about each that it
/// is sent, so those of the evaluator stay here.
const FORWARDED: &str = "auto-optimise-store builders builders-use-substitutes build-dir \
    compress-build-log connect-timeout download-attempts extra-platforms http-connections \
    keep-build-log keep-derivations keep-outputs log-lines max-build-log-size \
    max-substitution-jobs narinfo-cache-negative-ttl narinfo-cache-positive-ttl netrc-file \
    post-build-hook require-sigs sandbox sandbox-fallback sandbox-paths secret-key-files \
    ssl-cert-file stalled-download-timeout substituters system system-features timeout \
    trusted-public-keys";

pub(super) fn write(out: &mut dyn Write, config: &Config) -> Result<()> {
    let Config { settings, log } = config;
    let flag = |name, default| settings.flag(name, default).map(u64::from);
    let numbers = [
        flag("keep-failed", false)?,
        flag("keep-going", false)?,
        flag("fallback", false)?,
        log.level() as u64,
        settings.max_jobs()? as u64,
        settings.value::<u32>("max-silent-time", 0)?.into(),
        1, // obsolete
        if log.shows_build_output() { 0 } else { 7 },
        0, // obsolete
        0, // obsolete
        settings.cores()? as u64,
        flag("substitute", true)?,
    ];
    numbers.into_iter().try_for_each(|number| out.write_u64(number))?;
    let overrides = overrides(settings);
    out.write_u64(overrides.len() as u64)?;
    overrides.iter().try_for_each(|(name, value)| {
        out.write_bytes(name)?;
        out.write_bytes(value)
    })
}

/// The daemon takes one value for each name, in no order, so assignments are folded here.
fn overrides(settings: &Settings) -> BTreeMap<String, Vec<u8>> {
    let forwarded = |name: &str| FORWARDED.split(' ').any(|known| known == name);
    let mut folded = BTreeMap::<String, Vec<u8>>::new();
    for (name, value) in settings.overrides() {
        let value = value.as_encoded_bytes();
        if forwarded(&name) {
            folded.remove(&format!("extra-{name}"));
            folded.insert(name, value.to_owned());
        } else if let Some(list) = name.strip_prefix("extra-").filter(|list| forwarded(list)) {
            let key = if folded.contains_key(list) { list } else { &name };
            folded.entry(key.to_owned()).or_default().extend([b" ", value].concat());
        }
    }
    // An untrusted user may choose among trusted caches, but only by sending the whole list.
    for (name, default) in [
        ("substituters", crate::cache::DEFAULT_SUBSTITUTERS),
        ("trusted-public-keys", DEFAULT_KEYS),
    ] {
        if folded.remove(&format!("extra-{name}")).is_some() {
            folded.insert(name.to_owned(), settings.list(name, default).join(" ").into());
        }
    }
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn assignments_are_folded_and_the_evaluators_stay_here() {
        let mut settings = Settings::default();
        for (name, value) in [
            ("nix-path", "a"),
            ("extra-system-features", "lost"),
            ("system-features", "a"),
            ("extra-system-features", "b"),
            ("extra-sandbox-paths", "/a"),
            ("extra-sandbox-paths", "/b"),
            ("extra-platforms", "x"),
        ] {
            settings.set(name, value);
        }
        let sent: Vec<_> = overrides(&settings)
            .iter()
            .map(|(name, value)| format!("{name}={}", value.escape_ascii()))
            .collect();
        assert_eq!(
            sent,
            ["extra-platforms=x", "extra-sandbox-paths= /a /b", "system-features=a b"]
        );
    }
}
