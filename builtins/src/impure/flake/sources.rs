//! Answers the questions of locking, from the [`World`].

use nix_exec_base::Config;
use nix_exec_evaluator::{Error, Evaluator};
use nix_exec_fetchers::flake::{Manifest, Purpose, Sources};
use nix_exec_fetchers::{Fetched, FlakeRef, Input};
use nix_exec_store::StoreDir;
use nix_exec_store::nar::FileType;

use crate::world::{Asker, Failed, Link, SystemResult, World, is_absence, os_path};

type Result<T> = std::result::Result<T, Failed>;

pub(super) struct Outside<'a> {
    pub ev: &'a Evaluator,
    pub asker: Asker,
}

impl Outside<'_> {
    fn world(&self) -> &World {
        World::of(self.ev)
    }
}

fn lock_in(folder: &[u8]) -> Vec<u8> {
    [folder, b"/flake.lock"].concat()
}

impl Sources for Outside<'_> {
    type Error = Failed;

    fn config(&self) -> &Config {
        self.world().config()
    }

    fn store_dir(&self) -> Result<&StoreDir> {
        Ok(self.world().dir()?)
    }

    fn locate(&self, path: &[u8]) -> Result<Option<(FileType, Vec<u8>)>> {
        Ok(self.world().locate_flake(path)?)
    }

    fn resolve(&self, reference: &FlakeRef) -> Result<FlakeRef> {
        Ok(self.world().resolve_flake(self.ev, reference, self.asker)??)
    }

    fn fetch(&self, input: &Input, purpose: Purpose) -> Result<(Input, Fetched)> {
        Ok(self.world().fetch_for(self.ev, input, purpose, self.asker)??)
    }

    fn manifest(&self, folder: &[u8], flake: &FlakeRef) -> Result<Manifest> {
        Ok(super::manifest::read(self.ev, folder, flake)?)
    }

    fn fetched_lock(&self, folder: &[u8]) -> Result<Option<Vec<u8>>> {
        let path = lock_in(folder);
        match self.world().read(&path, Link::Follow, u64::MAX)? {
            Err(error) if is_absence(&error) => Ok(None),
            text => Ok(Some(text.evaluating("reading", os_path(&path))?)),
        }
    }

    fn local_lock(&self, folder: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.world().lock_file(&lock_in(folder))?)
    }

    fn write_lock(
        &self,
        folder: &[u8],
        text: &str,
        in_git: bool,
    ) -> Result<nix_exec_base::Result<()>> {
        Ok(self.world().write_lock(folder, text, in_git)?)
    }

    fn during(error: Failed, doing: String) -> Failed {
        Error::from(error).with_context(doing).into()
    }
}
