//! The settings that a daemon on this machine is told when we connect.

use std::collections::BTreeMap;
use std::io::Write;

use crate::format::wire::WireWrite;
use nix_exec_base::settings::is_told_to_daemon;
use nix_exec_base::{Config, Result, Settings};

pub(super) fn write(out: &mut dyn Write, config: &Config) -> Result<()> {
    let Config { settings, log } = config;
    let numbers = [
        settings.keep_failed()?.into(),
        settings.keep_going()?.into(),
        settings.fallback()?.into(),
        log.level() as u64,
        settings.max_jobs()? as u64,
        settings.max_silent_time()?.map_or(0, |time| time.as_secs()),
        1, // obsolete
        if log.shows_build_output() { 0 } else { 7 },
        0, // obsolete
        0, // obsolete
        settings.cores()? as u64,
        settings.substitute()?.into(),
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
    let mut folded = BTreeMap::<String, Vec<u8>>::new();
    for (name, value) in settings.overrides() {
        let value = value.as_encoded_bytes();
        if is_told_to_daemon(&name) {
            folded.remove(&format!("extra-{name}"));
            folded.insert(name, value.to_owned());
        } else if let Some(list) =
            name.strip_prefix("extra-").filter(|list| is_told_to_daemon(list))
        {
            let key = if folded.contains_key(list) { list } else { &name };
            folded.entry(key.to_owned()).or_default().extend([b" ", value].concat());
        }
    }
    // An untrusted user may choose among trusted caches, but only by sending the whole list.
    for (name, list) in [
        ("substituters", settings.substituters()),
        ("trusted-public-keys", settings.trusted_public_keys()),
    ] {
        if folded.remove(&format!("extra-{name}")).is_some() {
            folded.insert(name.to_owned(), list.join(" ").into());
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
