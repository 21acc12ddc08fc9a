//! Answers for the permissions where the fetchers and the store ask.

use std::path::Path;
use std::sync::Arc;

use landlock::{ABI, Access, AccessFs, Ruleset, RulesetAttr};
use nix_exec_base::gate::{Admitted, Gate, Keeper, Reach};
use nix_exec_base::{Error, ErrorKind, Result, lock};

use super::fence::{KNOWN, Rules, is_supported};
use super::grant::{flags, resolved};
use super::{Asking, Grant, Guard, Kind, Permissions};
use crate::world::Link;

impl Guard {
    pub fn gate(&self, asking: Asking) -> Gate {
        Gate(self.0.clone().map(|permissions| Arc::new(Gatekeeper { permissions, asking }) as _))
    }
}

struct Gatekeeper {
    permissions: Arc<Permissions>,
    asking: Asking,
}

impl Gatekeeper {
    fn holds_all_of(&self, kinds: &[Kind]) -> bool {
        kinds.iter().all(|&kind| self.permissions.holds(&Grant::whole(kind)))
    }
}

impl Keeper for Gatekeeper {
    fn connect(&self, host: &str, port: u16) -> Result<()> {
        self.permissions.require_once(vec![Grant::server(host, port)], &self.asking)
    }

    fn read(&self, path: &Path, last: Link) -> Result<Admitted> {
        let wanted = Grant::of(Kind::Read, resolved(path, last)?);
        self.permissions.require_once(vec![wanted], &self.asking)?;
        let guard = Guard(Some(self.permissions.clone()));
        Ok(Box::new(match last {
            Link::Follow => guard.file(Kind::Read, path)?,
            Link::Keep => guard.entry(Kind::Read, path)?,
        }))
    }

    fn confine_thread(&self, reach: Reach) -> Result<()> {
        let (kinds, also_readable): (&[Kind], _) = match reach {
            Reach::Reading(files) => (&[Kind::Read], files),
            Reach::Writing => (&[Kind::Read, Kind::Write], &[][..]),
        };
        if self.holds_all_of(kinds) {
            return Ok(());
        }
        if !is_supported(ABI::V3) && !self.permissions.waives_fence {
            let message = "cannot hold this to the script's permissions, for that takes Landlock, of \
                           Linux 6.2 or later; to do it even so, pass --allow-unconfined";
            return Err(Error::with_kind(ErrorKind::Refused, message));
        }
        let mut rules = Rules::default();
        rules.add_granted(
            lock(&self.permissions.grants).all().filter(|grant| kinds.contains(&grant.kind)),
        );
        rules.add_existing(also_readable, AccessFs::ReadFile.into());
        let confine = || {
            let mut ruleset =
                Ruleset::default().handle_access(AccessFs::from_all(KNOWN))?.create()?;
            rules.add_to(&mut ruleset);
            ruleset.restrict_self().map(drop)
        };
        confine().map_err(|error| Error::new(format!("cannot confine a thread: {error}")))
    }

    fn scope(&self) -> Option<Vec<u8>> {
        const KINDS: [Kind; 2] = [Kind::Read, Kind::Net];
        if self.holds_all_of(&KINDS) {
            return None;
        }
        let grants = lock(&self.permissions.grants);
        let granted =
            grants.lasting.iter().chain(&grants.once).filter(|grant| KINDS.contains(&grant.kind));
        // A grant of a link stands for wherever that leads today, so the flags alone would not do.
        let mut lines = Vec::from_iter(
            granted.map(|grant| format!("{} {grant}\n", flags(std::slice::from_ref(grant)))),
        );
        lines.sort();
        Some(lines.concat().into_bytes())
    }
}
