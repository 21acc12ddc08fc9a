//! Building through a daemon.

use super::{BuildMode, BuildOutput, DaemonStore};
use crate::api::{OutputPaths, Store};
use crate::backend::targets;
use crate::build::Attrs;
use crate::format::{Derivation, OutputsSpec, StorePath, Target};
use nix_exec_base::bail;
use nix_exec_base::{Cancel, Error, ErrorKind, Result};

/// Passes if all passed. Builds that were dropped for another's failure have nothing to say.
fn all_passed(results: Vec<Result<OutputPaths>>) -> Result<Vec<OutputPaths>> {
    let mut failures: Vec<_> = results.iter().filter_map(|it| it.as_ref().err()).collect();
    if failures.is_empty() {
        return results.into_iter().collect();
    }
    failures.retain(|failure| !failure.to_string().is_empty());
    let Some(first) = failures.first() else { bail!("the daemon gave up without a reason") };
    let messages: Vec<_> = failures.iter().map(ToString::to_string).collect();
    Err(Error::with_kind(first.kind(), messages.join("\n")).with_exit_status(first.exit_status()))
}

impl DaemonStore {
    pub(super) fn realise_in_steps(
        &self,
        targets: &[Target],
        mode: BuildMode,
        cancel: &Cancel,
    ) -> Result<Vec<OutputPaths>> {
        let targets =
            targets::shorten(targets, |step| self.realise_plain(step, BuildMode::Normal, cancel))?;
        self.realise_plain(&targets, mode, cancel)
    }

    fn realise_plain(
        &self,
        targets: &[Target],
        mode: BuildMode,
        cancel: &Cancel,
    ) -> Result<Vec<OutputPaths>> {
        self.add_temp_roots(&targets.iter().map(|target| target.root().clone()).collect())?;
        if let Some(outputs) = self.realised(targets)?.filter(|_| mode == BuildMode::Normal) {
            return Ok(outputs);
        }
        for path in self.missing(targets, cancel)?.build {
            if let Some(attribute) = Attrs::new(&self.read_derivation(&path)?)?.own_extension()? {
                let path = self.dir.print(&path);
                return Err(self.unsupported(&format!("build '{path}', which uses '{attribute}'")));
            }
        }
        let reported = all_passed(self.with_cancel(cancel, |it| it.build(targets, mode, None))?)?;
        if let Some(outputs) = self.realised(targets)? {
            return Ok(outputs);
        }
        // No store records the outputs of an impure derivation, so only the report has them.
        let paths = reported.iter().flat_map(OutputPaths::values).cloned().collect();
        self.add_temp_roots(&paths)?;
        if reported.len() != targets.len() || paths.is_empty() || self.valid_paths(&paths)? != paths
        {
            bail!("the daemon reported success, but an output is missing");
        }
        Ok(reported)
    }

    fn realised(&self, targets: &[Target]) -> Result<Option<Vec<OutputPaths>>> {
        targets::realised(self, targets, |derivations| self.output_maps(derivations))
    }

    /// Builds a derivation whose inputs are there already. The outer error is the daemon's, the
    /// inner one the build's.
    pub fn build_resolved(
        &self,
        path: &StorePath,
        derivation: &Derivation,
        output: BuildOutput<'_>,
    ) -> Result<Result<OutputPaths>> {
        // Older daemons do not say so beforehand.
        if self.with(|connection| Ok(connection.distrusted))? {
            return Err(Error::with_kind(ErrorKind::Untrusted, "the daemon does not trust us"));
        }
        self.with(|connection| connection.build_derivation(path, derivation, output))
    }

    /// Builds a derivation whose `.drv` file is there. Errors are as in [`Self::build_resolved`].
    pub fn build_stored(
        &self,
        path: &StorePath,
        output: BuildOutput<'_>,
    ) -> Result<Result<OutputPaths>> {
        let targets = [Target::Outputs(path.clone().into(), OutputsSpec::All)];
        if let Err(failure) =
            all_passed(self.with(|it| it.build(&targets, BuildMode::Normal, Some(output)))?)
        {
            return Ok(Err(failure));
        }
        let outputs = self.realised(&targets)?.and_then(|mut outputs| outputs.pop());
        outputs
            .map(Ok)
            .ok_or_else(|| Error::with_kind(ErrorKind::InvalidPath, "an output is missing"))
    }
}
