//! `nix-store --verify`, `--repair-path`, `--delete` and `--gc`.

use std::os::unix::ffi::OsStrExt;

use nix_exec_base::{Error, Level, Result};
use nix_exec_store::Verification;
use nix_exec_store::local::{Freed, Root, verify_path};

use super::Tool;

impl Tool<'_> {
    pub(super) fn verify(&mut self) -> Result<()> {
        let modifiers = &self.flags.modifiers;
        let how = Verification {
            check_contents: modifiers.check_contents,
            repair: modifiers.again.repair,
        };
        if !self.upkeep()?.verify(how, self.cancel)? {
            let hint = if how.repair { "" } else { "; try '--repair'" };
            return Err(Error::new(format!("not all store errors were fixed{hint}")));
        }
        Ok(())
    }

    pub(super) fn repair_paths(&mut self) -> Result<()> {
        let hint =
            || self.store.unsupported("repair single paths, only all with '--verify --repair'");
        let store = self.store.as_local().ok_or_else(hint)?;
        self.paths()?.iter().try_for_each(|path| store.repair(path, self.cancel))
    }

    pub(super) fn verify_paths(&mut self) -> Result<()> {
        let mut errors: Vec<_> =
            self.paths()?.iter().filter_map(|path| verify_path(self.store, path).err()).collect();
        let last = errors.pop();
        for error in errors {
            self.config.log.message(Level::Error, format_args!("error: {error}"));
        }
        last.map_or(Ok(()), Err)
    }

    pub(super) fn delete(&mut self) -> Result<()> {
        let freed = self.upkeep()?.delete(
            &self.path_set()?,
            self.flags.modifiers.ignore_liveness,
            self.cancel,
        )?;
        self.print_freed(freed)
    }

    pub(super) fn collect(&mut self) -> Result<()> {
        let (store, modifiers) = (self.upkeep()?, &self.flags.modifiers);
        match () {
            () if modifiers.print_roots => {
                store.all_roots(self.cancel)?.iter().try_for_each(|root| self.print_root(root))
            }
            () if modifiers.print_live => self.print_paths(&store.live_paths(self.cancel)?),
            () if modifiers.print_dead => self.print_paths(&store.dead_paths(self.cancel)?),
            () => self
                .print_freed(store.collect(modifiers.max_freed.unwrap_or(u64::MAX), self.cancel)?),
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
