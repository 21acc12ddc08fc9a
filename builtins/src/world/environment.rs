//! Variables, folders that stand for the user, the clock and the system.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;

use nix_exec_evaluator::{Error, Result};

use super::{Access, IntoEval, SystemResult, World};

impl World {
    pub fn variable(&self, name: &OsStr) -> Result<Option<OsString>> {
        if self.hides(Access::Variable(name))? {
            return Ok(None);
        }
        Ok(self.admit(Access::Variable(name))?.machine.variable(name))
    }

    pub fn working_folder(&self) -> Result<Vec<u8>> {
        let folder = self.admit(Access::WorkingFolder)?.machine.working_folder();
        Ok(folder.evaluating("finding the working folder", ".")?.into_os_string().into_vec())
    }

    /// `path`, counted from the working folder unless it is absolute.
    pub fn absolute(&self, path: &[u8]) -> Result<Vec<u8>> {
        match path.starts_with(b"/") {
            true => Ok(path.to_vec()),
            false => self.admit(Access::WorkingFolder)?.absolute(path),
        }
    }

    pub fn home(&self) -> Result<Vec<u8>> {
        let home = self.admit(Access::Home)?.machine.home().filter(|home| home.is_absolute());
        let home =
            home.ok_or_else(|| Error::other("cannot resolve '~'; set HOME to an absolute path"))?;
        Ok(home.into_os_string().into_vec())
    }

    /// Whether there is a [`time`](Self::time) to ask for.
    pub fn has_time(&self) -> Result<bool> {
        self.hides(Access::Clock).map(|is_hidden| !is_hidden)
    }

    /// Whether there is a [`system`](Self::system) to ask for.
    pub fn has_system(&self) -> Result<bool> {
        self.hides(Access::System).map(|is_hidden| !is_hidden)
    }

    /// When evaluation began, in seconds of Unix time.
    pub fn time(&self) -> Result<u64> {
        self.admit(Access::Clock)?;
        Ok(self.started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }

    pub fn system(&self) -> Result<String> {
        let settings = &self.admit(Access::System)?.config().settings;
        Ok(match settings.eval_system().into_eval()? {
            "" => settings.system(),
            system => system.into(),
        })
    }
}
