//! Having a daemon collect, verify and optimise its store.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStringExt;

use super::DaemonStore;
use super::connection::Op;
use crate::api::{Freed, Root, Upkeep, Verification};
use crate::format::wire::{MAX_PATH, WireRead, WireWrite};
use crate::format::{StoreDir, StorePathSet};
use nix_exec_base::{Cancel, Result};

#[derive(Clone, Copy)]
enum Collection<'a> {
    ListLive,
    ListDead,
    RemoveDead { max_bytes: u64 },
    Remove { paths: &'a StorePathSet, ignore_links: bool },
}

impl DaemonStore {
    /// Yields the entries that were listed or removed, and the bytes freed.
    fn run_collector(&self, what: Collection<'_>, cancel: &Cancel) -> Result<(Vec<Vec<u8>>, u64)> {
        let none = &StorePathSet::new();
        let (action, paths, ignore_links, max_bytes) = match what {
            Collection::ListLive => (0, none, false, u64::MAX),
            Collection::ListDead => (1, none, false, u64::MAX),
            Collection::RemoveDead { max_bytes } => (2, none, false, max_bytes),
            Collection::Remove { paths, ignore_links } => (3, paths, ignore_links, u64::MAX),
        };
        let arguments = |out: &mut dyn Write, dir: &StoreDir| {
            out.write_u64(action)?;
            out.write_paths(dir, paths)?;
            out.write_bool(ignore_links)?;
            let obsolete = 0;
            [max_bytes, obsolete, obsolete, obsolete]
                .into_iter()
                .try_for_each(|it| out.write_u64(it))
        };
        self.with_cancel(cancel, |connection| {
            let answer = connection.request(Op::CollectGarbage, arguments)?;
            let entries = answer.read_list(|answer| answer.read_bytes(MAX_PATH))?;
            let (bytes, _obsolete) = (answer.read_u64()?, answer.read_u64()?);
            Ok((entries, bytes))
        })
    }

    fn list(&self, what: Collection<'_>, cancel: &Cancel) -> Result<StorePathSet> {
        let (entries, _) = self.run_collector(what, cancel)?;
        Ok(entries.into_iter().filter_map(|entry| self.dir.parse(entry).ok()).collect())
    }

    fn free(&self, what: Collection<'_>, cancel: &Cancel) -> Result<Freed> {
        self.run_collector(what, cancel)
            .map(|(entries, bytes)| Freed { paths: entries.len(), bytes })
    }
}

impl Upkeep for DaemonStore {
    fn all_roots(&self, cancel: &Cancel) -> Result<Vec<Root>> {
        let mut roots: Vec<_> = self.with_cancel(cancel, |connection| {
            connection.request(Op::FindRoots, |_, _| Ok(()))?.read_list(|answer| {
                let holder = OsString::from_vec(answer.read_bytes(MAX_PATH)?).into();
                Ok(Root { holder, path: answer.read_path(&self.dir)? })
            })
        })?;
        roots.sort();
        Ok(roots)
    }

    fn live_paths(&self, cancel: &Cancel) -> Result<StorePathSet> {
        self.list(Collection::ListLive, cancel)
    }

    fn dead_paths(&self, cancel: &Cancel) -> Result<StorePathSet> {
        self.list(Collection::ListDead, cancel)
    }

    fn collect(&self, max_bytes: u64, cancel: &Cancel) -> Result<Freed> {
        self.free(Collection::RemoveDead { max_bytes }, cancel)
    }

    fn delete(&self, paths: &StorePathSet, ignore_links: bool, cancel: &Cancel) -> Result<Freed> {
        self.free(Collection::Remove { paths, ignore_links }, cancel)
    }

    fn verify(&self, how: Verification, cancel: &Cancel) -> Result<bool> {
        let arguments = |out: &mut dyn Write, _: &StoreDir| {
            out.write_bool(how.check_contents)?;
            out.write_bool(how.repair)
        };
        let has_errors =
            self.with_cancel(cancel, |it| it.request(Op::VerifyStore, arguments)?.read_bool())?;
        Ok(!has_errors)
    }

    fn optimise(&self, cancel: &Cancel) -> Result<()> {
        self.with_cancel(cancel, |it| it.request(Op::OptimiseStore, |_, _| Ok(()))?.read_u64())
            .map(drop)
    }
}
