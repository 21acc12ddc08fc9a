//! `nix-store --verify`, `--delete` and `--gc`.

use std::os::unix::ffi::OsStrExt;

use nix_exec_base::{Error, Level, Result};
use nix_exec_store::local::{Freed, Root, verify_path};

use super::Tool;

impl Tool<'_> {
    pub(super) fn verify(&mut self) -> Result<()> {
        let (store, modifiers) = (self.local()?, &self.flags.modifiers);
        let mut damaged = store.verify(modifiers.check_contents, self.cancel)?;
        if modifiers.repair {
            // A path is built again from its inputs, so those are mended first.
            let order = self.sorted(&damaged)?;
            damaged = order
                .into_iter()
                .filter(|path| self.failed(store.repair(path, self.cancel)))
                .collect();
        }
        self.cancel.check()?;
        if damaged.is_empty() {
            Ok(())
        } else {
            Err(Error::new("not all store errors were fixed; try '--repair-path'"))
        }
    }

    pub(super) fn verify_paths(&mut self) -> Result<()> {
        let mut errors: Vec<_> =
            self.paths()?.iter().filter_map(|path| verify_path(self.store, path).err()).collect();
        let last = errors.pop();
        errors.into_iter().for_each(|error| _ = self.failed(Err(error)));
        last.map_or(Ok(()), Err)
    }

    /// Logs the error, if there is one.
    fn failed(&self, outcome: Result<()>) -> bool {
        outcome
            .inspect_err(|error| {
                self.config.log.message(Level::Error, format_args!("error: {error}"))
            })
            .is_err()
    }

    pub(super) fn delete(&mut self) -> Result<()> {
        let freed = self.local()?.delete(
            &self.path_set()?,
            self.flags.modifiers.ignore_liveness,
            self.cancel,
        )?;
        self.print_freed(freed)
    }

    pub(super) fn collect(&mut self) -> Result<()> {
        let (store, modifiers) = (self.local()?, &self.flags.modifiers);
        match () {
            () if modifiers.print_roots => {
                store.roots()?.iter().try_for_each(|root| self.print_root(root))
            }
            () if modifiers.print_live => self.print_paths(&store.liveness()?.live),
            () if modifiers.print_dead => self.print_paths(&store.liveness()?.dead),
            () => self.print_freed(
                store.collect_garbage(modifiers.max_freed.unwrap_or(u64::MAX), self.cancel)?,
            ),
        }
    }

    pub(super) fn print_root(&mut self, root: &Root) -> Result<()> {
        self.print_bytes(&[
            root.holder.as_os_str().as_bytes(),
            b" -> ",
            self.store.dir().print(&root.path).as_bytes(),
        ])
    }

    fn print_freed(&mut self, Freed { paths, bytes }: Freed) -> Result<()> {
        self.print(format_args!(
            "{paths} store paths deleted, {:.2} MiB freed",
            bytes as f64 / f64::from(1 << 20)
        ))
    }
}
