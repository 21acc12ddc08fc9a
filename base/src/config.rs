//! The settings and the log, which travel together.

use crate::settings::Stage;
use crate::{Log, Result, Settings};

/// What a store, a fetcher or an evaluation is started with.
#[derive(Clone, Default)]
pub struct Config {
    /// The user's settings.
    pub settings: Settings,
    /// Where messages and progress go.
    pub log: Log,
}

impl Config {
    /// Call it on coming to `stage`. Of the settings that bear on that and are not honoured, it
    /// warns once, or fails if going on could lose data or trust.
    pub fn check(&self, stage: Stage) -> Result<()> {
        self.settings.unsupported_at(stage)?.iter().for_each(|warning| self.log.warn_once(warning));
        Ok(())
    }
}
