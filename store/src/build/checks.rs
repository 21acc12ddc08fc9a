//! The limits that a derivation sets on its own outputs: what they refer to, and how large they are.

use std::collections::BTreeMap;

use serde_json::Value;

use super::failure;
use super::job::Build;
use crate::api::{OutputPaths, Store};
use crate::format::{OutputName, PathInfo, StorePath, StorePathSet};
use nix_exec_base::Result;

/// The attribute, whether it lists what is allowed, and whether it covers the whole closure.
const REFERENCE_CHECKS: [(&str, bool, bool); 4] = [
    ("allowedReferences", true, false),
    ("allowedRequisites", true, true),
    ("disallowedReferences", false, false),
    ("disallowedRequisites", false, true),
];

/// Checks the `new` ones among `outputs`, which are not valid yet.
pub(super) fn run(
    build: &Build<'_>,
    outputs: &OutputPaths,
    new: &BTreeMap<&OutputName, &PathInfo>,
) -> Result<()> {
    let Build { store, attrs, .. } = build;
    for (attribute, ..) in REFERENCE_CHECKS
        .iter()
        .filter(|(it, ..)| attrs.json.as_ref().is_some_and(|json| json.contains_key(*it)))
    {
        store.config().log.warn(format_args!(
            "'structuredAttrs' disables the effect of the top-level attribute '{attribute}'; use 'outputChecks' instead"
        ));
    }
    for (name, info) in new {
        let shown = store.dir().print(&info.path);
        let structured = attrs.json.as_ref().map(|json| {
            json.get("outputChecks").and_then(|it| it.get(name.as_str())).unwrap_or(&Value::Null)
        });
        let limit = |attribute| {
            let value = structured.and_then(|checks| checks.get(attribute));
            value
                .map(|it| {
                    it.as_u64().ok_or_else(|| attrs.wrong_type(attribute, "a number of bytes"))
                })
                .transpose()
        };
        if let Some(limit) = limit("maxSize")?.filter(|&limit| info.nar_size > limit) {
            return Err(failure(format!(
                "path '{shown}' is too large at {} bytes; limit is {limit} bytes",
                info.nar_size
            )));
        }
        if let Some(limit) = limit("maxClosureSize")? {
            let size: u64 = closure(build, new, &info.path)?.values().sum();
            if size > limit {
                return Err(failure(format!(
                    "closure of path '{shown}' is too large at {size} bytes; limit is {limit} bytes"
                )));
            }
        }
        for (attribute, allows, recursive) in REFERENCE_CHECKS {
            let listed = match structured {
                Some(checks) => checks
                    .get(attribute)
                    .map(|list| attrs.as_strings(attribute, list))
                    .transpose()?,
                None => attrs.strings(attribute)?,
            };
            let Some(listed) = listed else { continue };
            let listed = listed
                .iter()
                .map(|entry| specified(build, outputs, entry))
                .collect::<Result<StorePathSet>>()?;
            let mut used = if recursive {
                closure(build, new, &info.path)?.into_keys().collect()
            } else {
                info.references.clone()
            };
            if recursive && structured.is_none() {
                used.remove(&info.path);
            }
            let bad = used.iter().filter(|path| listed.contains(path) != allows);
            let bad: String =
                bad.flat_map(|path| ["\n  ".to_owned(), store.dir().print(path)]).collect();
            if !bad.is_empty() {
                return Err(failure(format!(
                    "output '{shown}' is not allowed to refer to the following paths:{bad}"
                )));
            }
        }
    }
    Ok(())
}

/// An entry is a store path or the name of an output.
fn specified(build: &Build<'_>, outputs: &OutputPaths, entry: &str) -> Result<StorePath> {
    let output = || outputs.get(&OutputName::new(entry).ok()?).cloned();
    let path = build.store.dir().parse(entry).ok().or_else(output);
    path.ok_or_else(|| {
        failure(format!(
            "derivation '{}' contains an illegal reference specifier '{entry}'",
            build.name
        ))
    })
}

/// The closure of `root`, with the size of each path.
fn closure(
    build: &Build<'_>,
    new: &BTreeMap<&OutputName, &PathInfo>,
    root: &StorePath,
) -> Result<BTreeMap<StorePath, u64>> {
    let mut sizes = BTreeMap::new();
    let mut work = vec![root.clone()];
    while let Some(path) = work.pop() {
        if !sizes.contains_key(&path) {
            let info = new
                .values()
                .find(|info| info.path == path)
                .map_or_else(|| build.store.require(&path), |&info| Ok(info.clone()))?;
            sizes.insert(info.path, info.nar_size);
            work.extend(info.references);
        }
    }
    Ok(sizes)
}
