//! The settings `min-free` and `max-free`: collecting garbage when the disk runs short.

use std::time::{Duration, Instant};

use super::LocalStore;
use nix_exec_base::{Cancel, Context, Result, lock};

/// What is known of the disk.
#[derive(Default)]
pub(super) struct FreeSpace {
    last_look: Option<Instant>,
    /// How much was free when the last collection ended.
    after_collecting: Option<u64>,
}

impl LocalStore {
    /// How often [`make_room`](Self::make_room) has anything to do, if ever.
    pub(crate) fn room_interval(&self) -> Result<Option<Duration>> {
        let settings = &self.config().settings;
        if settings.min_free()? == 0 || self.layout().is_read_only {
            return Ok(None);
        }
        Ok(Some(settings.min_free_check_interval()?.unwrap_or_default()))
    }

    /// Collects until `max-free` bytes are free, if fewer than `min-free` are. What this process
    /// uses is among its temporary roots. A collection that fails costs a warning.
    pub(crate) fn make_room(&self, cancel: &Cancel) -> Result<()> {
        let Some(interval) = self.room_interval()? else { return Ok(()) };
        let config = self.config();
        let (min, max) = (config.settings.min_free()?, config.settings.max_free()?);
        // Other threads wait here, for they need the room too.
        let mut space = lock(&self.inner.free_space);
        if space.last_look.is_some_and(|at| at.elapsed() < interval) {
            return Ok(());
        }
        let free = self.free_bytes()?;
        // Unless the disk has filled further, another collection would find nothing.
        let has_shrunk = space.after_collecting.is_none_or(|after| free <= after - after / 32);
        if free < min.min(max) && has_shrunk {
            config.log.info(format_args!("running auto-GC to free {} bytes", max - free));
            if let Err(error) = self.collect_garbage(max - free, cancel) {
                cancel.check()?;
                config.log.warn(format_args!("collecting garbage for 'min-free': {error}"));
            }
            self.fill_reserve()?;
            space.after_collecting = Some(self.free_bytes()?);
        }
        space.last_look = Some(Instant::now());
        Ok(())
    }

    fn free_bytes(&self) -> Result<u64> {
        drop(self.db()?);
        let folder = &self.layout().real;
        let disk = rustix::fs::statvfs(folder).at("measuring the free space in", folder)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}
