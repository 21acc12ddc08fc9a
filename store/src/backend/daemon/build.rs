//! Building through a daemon.

use super::{BuildOutput, DaemonStore};
use crate::api::{OutputPaths, Store};
use crate::build::Attrs;
use crate::format::{Derivation, DerivingPath, OutputName, OutputsSpec, StorePath, Target};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Error, ErrorKind, Result};

/// Passes if all passed. Builds that were dropped for another's failure have nothing to say.
fn all_passed(results: Vec<Result<OutputPaths>>) -> Result<()> {
    let mut failures: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    if failures.is_empty() {
        return Ok(());
    }
    failures.retain(|failure| !failure.to_string().is_empty());
    let Some(first) = failures.first() else { bail!("the daemon gave up without a reason") };
    let messages: Vec<_> = failures.iter().map(Error::to_string).collect();
    Err(Error::with_kind(first.kind(), messages.join("\n")))
}

impl DaemonStore {
    /// Daemons cannot build outputs of outputs, so such a chain is followed here, link by link.
    pub(super) fn realise_in_steps(
        &self,
        targets: &[Target],
        cancel: &Cancel,
    ) -> Result<Vec<OutputPaths>> {
        let shorten = |target: &Target| {
            let Target::Outputs(chain, wanted) = target else { return Ok(target.clone()) };
            let mut derivation = chain.root.clone();
            for name in &chain.outputs {
                let step = Target::from(DerivingPath::from(derivation).output(name.clone()));
                let built = self.realise_plain(&[step], cancel)?.into_iter().flatten().next();
                derivation = built.ok_or_else(|| Error::new("the daemon built nothing"))?.1;
            }
            Ok(Target::Outputs(derivation.into(), wanted.clone()))
        };
        self.realise_plain(&targets.iter().map(shorten).collect::<Result<Vec<_>>>()?, cancel)
    }

    fn realise_plain(&self, targets: &[Target], cancel: &Cancel) -> Result<Vec<OutputPaths>> {
        self.add_temp_roots(&targets.iter().map(|target| target.root().clone()).collect())?;
        if let Some(outputs) = self.realised(targets)? {
            return Ok(outputs);
        }
        for path in self.missing(targets, cancel)?.build {
            if let Some(attribute) = Attrs::new(&self.read_derivation(&path)?)?.own_extension()? {
                let path = self.dir.print(&path);
                return Err(self.unsupported(&format!("build '{path}', which uses '{attribute}'")));
            }
        }
        all_passed(self.with_cancel(cancel, |connection| connection.build(targets, None))?)?;
        let outputs = self.realised(targets)?;
        outputs.ok_or_else(|| Error::new("the daemon reported success, but an output is missing"))
    }

    /// The wanted outputs, rooted, if they are all there. That is the usual case, and a cheap one.
    fn realised(&self, targets: &[Target]) -> Result<Option<Vec<OutputPaths>>> {
        let roots = targets.iter().map(|target| target.root().clone()).collect();
        if self.valid_paths(&roots)? != roots {
            return Ok(None);
        }
        let derivations = targets.iter().filter(|target| matches!(target, Target::Outputs(..)));
        let derivations: Vec<_> = derivations.map(|target| target.root().clone()).collect();
        let mut maps = self.output_maps(&derivations)?.into_iter();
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
                    self.dir.print(&chain.root)
                );
            }
            let known = |(name, path): (OutputName, Option<StorePath>)| Some((name, path?));
            match map.into_iter().filter(|(name, _)| wanted.contains(name)).map(known).collect() {
                Some(outputs) => found.push(outputs),
                None => return Ok(None),
            }
        }
        let paths = found.iter().flat_map(OutputPaths::values).cloned().collect();
        self.add_temp_roots(&paths)?;
        Ok((self.valid_paths(&paths)? == paths).then_some(found))
    }

    /// Builds a derivation whose inputs are there already; `None` if we are not trusted to.
    /// The outer error is the daemon's, the inner one the build's.
    pub fn build_resolved(
        &self,
        path: &StorePath,
        derivation: &Derivation,
        output: BuildOutput<'_>,
    ) -> Result<Option<Result<OutputPaths>>> {
        match self.with(|connection| connection.build_derivation(path, derivation, output)) {
            Err(error) if error.kind() == ErrorKind::Untrusted => Ok(None),
            other => other.map(Some),
        }
    }

    /// Builds a derivation whose `.drv` file is there. Errors are as in [`Self::build_resolved`].
    pub fn build_stored(
        &self,
        path: &StorePath,
        output: BuildOutput<'_>,
    ) -> Result<Result<OutputPaths>> {
        let targets = [Target::Outputs(path.clone().into(), OutputsSpec::All)];
        if let Err(failure) = all_passed(self.with(|it| it.build(&targets, Some(output)))?) {
            return Ok(Err(failure));
        }
        let outputs = self.realised(&targets)?.and_then(|mut outputs| outputs.pop());
        outputs
            .map(Ok)
            .ok_or_else(|| Error::with_kind(ErrorKind::InvalidPath, "an output is missing"))
    }

    /// Whether the daemon says that it does not trust us. Older ones do not say.
    pub fn distrusts_us(&self) -> Result<bool> {
        self.with(|connection| Ok(connection.distrusted))
    }
}
