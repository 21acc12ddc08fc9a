//! The files that say which flakes are meant: the registries, and a local flake's folder and lock.

use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use nix_exec_base::ErrorKind;
use nix_exec_evaluator::{Error, Evaluator, Result};
use nix_exec_fetchers::flake::write_lock_file;
use nix_exec_fetchers::{FlakeRef, Registry};
use nix_exec_store::nar::FileType;

use super::fetch::Fetch;
use super::{Access, Asker, IntoEval, Link, SystemResult, World, is_absence, os_path};

impl World {
    /// What the user's registry, the system's or the global one says that a reference stands for.
    /// The last is fetched only if the others do not know.
    pub fn resolve_flake(
        &self,
        ev: &Evaluator,
        reference: &FlakeRef,
        asker: Asker,
    ) -> Fetch<FlakeRef> {
        if !reference.input().is_indirect() {
            return Ok(Ok(reference.clone()));
        }
        self.admit(Access::Registry(reference, asker))?;
        if !self.settings().use_registries().into_eval()? {
            return Ok(Err(Error::other(format!(
                "'{reference}' is an indirect flake reference, but 'use-registries' is off"
            ))));
        }
        let mut registry = Registry::default();
        self.note_variables(&["NIX_CONFIG_HOME", "XDG_CONFIG_HOME", "HOME", "NIX_CONF_DIR"]);
        #[expect(clippy::disallowed_methods, reason = "its variables have just been noted")]
        for file in Registry::files() {
            self.read_registry(&mut registry, &self.absolute(file.as_os_str().as_bytes())?)?;
        }
        let global = self.settings().flake_registry().into_eval()?;
        if !global.is_empty() && matches!(registry.resolve(reference), Ok(Err(_))) {
            let file = match global.starts_with('/') {
                true => global.to_owned(),
                false => {
                    match self.download(
                        ev,
                        global,
                        "flake-registry.json",
                        false,
                        None,
                        Asker::User,
                    )? {
                        Ok(path) => self.dir()?.print(&path),
                        Err(error) => {
                            let doing = format!("while looking up '{reference}' in the registry");
                            return Ok(Err(error.with_context(doing)));
                        }
                    }
                }
            };
            self.read_registry(&mut registry, file.as_bytes())?;
        }
        Ok(registry.resolve(reference).and_then(|found| found).map_err(Error::wrapping))
    }

    /// Lets the recorder hear the variables that other code is about to read.
    fn note_variables(&self, names: &[&str]) {
        names.iter().for_each(|name| _ = self.resources.machine.variable(name.as_ref()));
    }

    fn read_registry(&self, registry: &mut Registry, path: &[u8]) -> Result<()> {
        let added = self.flake_file(path, Link::Follow)?.map_or(Ok(()), |text| registry.add(&text));
        let doing = || format!("reading the flake registry '{}'", path.as_bstr());
        added.map_err(|error| error.context(doing())).into_eval()
    }

    /// The contents of a lock file outside the store, if it is there. That is part of its flake, but
    /// a file that it links to needs a grant.
    pub fn lock_file(&self, path: &[u8]) -> Result<Option<Vec<u8>>> {
        let resources = &self.resources;
        if !resources.guard.is_on() {
            return self.flake_file(path, Link::Follow);
        }
        let real = resources.resolve(path, Link::Follow)?;
        if real != resources.resolve(path, Link::Keep)? {
            let gate = resources.gate();
            match gate.read(os_path(&real), Link::Keep) {
                Err(error) if error.kind() == ErrorKind::Refused => return Err(error).into_eval(),
                _ => {}
            }
        }
        self.flake_file(&real, Link::Keep)
    }

    /// The contents of a registry or of a lock file, if it is there.
    fn flake_file(&self, path: &[u8], last: Link) -> Result<Option<Vec<u8>>> {
        let it = self.admit(Access::FlakeFile(path))?;
        match it.access(path, last, |real| it.machine.read(real, last, u64::MAX))? {
            Err(error) if is_absence(&error) => Ok(None),
            contents => contents.map(Some).evaluating("reading", os_path(path)),
        }
    }

    /// What is at a path where a flake or its repository is looked for, and where its links lead.
    pub fn locate_flake(&self, path: &[u8]) -> Result<Option<(FileType, Vec<u8>)>> {
        let it = self.admit(Access::FlakeFile(path))?;
        match it.access(path, Link::Follow, |real| it.machine.file_type(real, Link::Follow))? {
            Err(error) if is_absence(&error) => Ok(None),
            kind => Ok(Some((
                kind.evaluating("getting status of", os_path(path))?,
                it.resolve(path, Link::Follow)?,
            ))),
        }
    }

    /// The outer error is a refusal.
    pub fn write_lock(
        &self,
        folder: &[u8],
        text: &str,
        in_git: bool,
    ) -> Result<nix_exec_base::Result<()>> {
        let log = &self.admit(Access::NewLock(folder))?.config().log;
        // git would run whatever programs the repository's settings name.
        let is_restricted = self.resources.guard.is_on();
        let written = write_lock_file(folder, text, in_git && !is_restricted, log);
        if written.is_ok() && in_git && is_restricted {
            log.warn("a restricted run does not tell git of 'flake.lock'; run 'git add' on it");
        }
        Ok(written)
    }
}
