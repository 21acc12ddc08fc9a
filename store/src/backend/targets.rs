//! Targets for a store whose builds we do not run ourselves.

use std::collections::BTreeMap;

use crate::api::{OutputPaths, Store};
use crate::format::{DerivingPath, OutputName, OutputsSpec, StorePath, Target};
use nix_exec_base::bail;
use nix_exec_base::{Error, Result};

/// Every output of a derivation, with its path where that is known.
type OutputMap = BTreeMap<OutputName, Option<StorePath>>;

/// Nix cannot build outputs of outputs, so such a chain is followed here, link by link, up to the
/// last derivation.
pub(super) fn shorten(
    targets: &[Target],
    realise: impl Fn(&[Target]) -> Result<Vec<OutputPaths>>,
) -> Result<Vec<Target>> {
    let shorten = |target: &Target| {
        let Target::Outputs(chain, wanted) = target else { return Ok(target.clone()) };
        let mut derivation = chain.root.clone();
        for name in &chain.outputs {
            let step = Target::from(DerivingPath::from(derivation).output(name.clone()));
            let built = realise(&[step])?.into_iter().flatten().next();
            derivation = built.ok_or_else(|| Error::new("the store built nothing"))?.1;
        }
        Ok(Target::Outputs(derivation.into(), wanted.clone()))
    };
    targets.iter().map(shorten).collect()
}

/// Has `build` build `targets` unless `store` has them, for a store that is asked about one
/// derivation at a time.
pub(super) fn realise_with(
    store: &dyn Store,
    targets: &[Target],
    build: impl Fn(&[Target]) -> Result<()>,
) -> Result<Vec<OutputPaths>> {
    let realise = |targets: &[Target]| {
        let maps =
            |paths: &[StorePath]| paths.iter().map(|it| store.derivation_outputs(it)).collect();
        if let Some(outputs) = realised(store, targets, maps)? {
            return Ok(outputs);
        }
        targets.iter().try_for_each(|target| store.require(target.root()).map(drop))?;
        build(targets)?;
        realised(store, targets, maps)?
            .ok_or_else(|| store.unsupported("tell where the outputs are"))
    };
    realise(&shorten(targets, realise)?)
}

/// The wanted outputs, rooted, if they are all there. That is the usual case, and a cheap one.
pub(super) fn realised(
    store: &dyn Store,
    targets: &[Target],
    output_maps: impl FnOnce(&[StorePath]) -> Result<Vec<OutputMap>>,
) -> Result<Option<Vec<OutputPaths>>> {
    let roots = targets.iter().map(|target| target.root().clone()).collect();
    if store.valid_paths(&roots)? != roots {
        return Ok(None);
    }
    let derivations = targets.iter().filter(|target| matches!(target, Target::Outputs(..)));
    let derivations: Vec<_> = derivations.map(|target| target.root().clone()).collect();
    let mut maps = output_maps(&derivations)?.into_iter();
    let mut found = Vec::new();
    for target in targets {
        let Target::Outputs(chain, wanted) = target else {
            found.push(OutputPaths::new());
            continue;
        };
        let map = maps.next().unwrap_or_default();
        if let OutputsSpec::Names(names) = wanted
            && let Some(name) = names.iter().find(|&name| !map.contains_key(name))
        {
            bail!(
                "derivation '{}' does not have an output named '{name}'",
                store.dir().print(&chain.root)
            );
        }
        let known = |(name, path): (OutputName, Option<StorePath>)| Some((name, path?));
        match map.into_iter().filter(|(name, _)| wanted.contains(name)).map(known).collect() {
            Some(outputs) => found.push(outputs),
            None => return Ok(None),
        }
    }
    let paths = found.iter().flat_map(OutputPaths::values).cloned().collect();
    store.add_temp_roots(&paths)?;
    Ok((store.valid_paths(&paths)? == paths).then_some(found))
}
