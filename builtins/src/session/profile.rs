//! The `eval-profiler` settings.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix_exec_base::{Config, Context, Result, bail};
use nix_exec_evaluator::{Evaluator, Measure};

/// A profile that has been asked for.
pub(super) struct Profile {
    measure: Measure,
    file: File,
    config: Arc<Config>,
}

impl Profile {
    /// Opens its file. The first evaluation of a process empties that, and the others add to it.
    pub fn open(config: &Arc<Config>) -> Result<Option<Self>> {
        static IS_BEGUN: AtomicBool = AtomicBool::new(false);
        let settings = &config.settings;
        let measure = match settings.eval_profiler()? {
            "disabled" => return Ok(None),
            "flamegraph" => {
                let nanoseconds = 1_000_000_000u64.checked_div(settings.eval_profiler_frequency()?);
                Measure::Time(Duration::from_nanos(nanoseconds.unwrap_or(0)))
            }
            "allocations" => Measure::Allocations,
            other => bail!(
                "setting 'eval-profiler' has invalid value '{other}'; it takes 'disabled', \
                 'flamegraph' or 'allocations'"
            ),
        };
        let path = settings.eval_profile_file().unwrap_or_default();
        let file = File::options().append(true).create(true).open(&path).at("writing", &path)?;
        if !IS_BEGUN.swap(true, Ordering::Relaxed) && path.is_file() {
            file.set_len(0).at("writing", &path)?;
        }
        Ok(Some(Self { measure, file, config: config.clone() }))
    }

    /// Each sample is written at once, so a run that is killed or ends in `exec` loses none.
    pub fn start(self, ev: &Evaluator) {
        let mut file = Some(self.file);
        ev.profile(self.measure, move |line| {
            if let Some(Err(error)) = file.as_mut().map(|file| file.write_all(line)) {
                self.config.log.warn(format_args!("cannot write the rest of the profile: {error}"));
                file = None;
            }
        });
    }
}
