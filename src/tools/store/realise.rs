//! `nix-store --realise`.

use std::os::unix::ffi::OsStrExt;

use nix_exec_base::Result;
use nix_exec_store::{OutputName, Target};

use super::Tool;
use crate::tools::realising::parse_target;

impl Tool<'_> {
    pub(super) fn realise(&mut self) -> Result<()> {
        let (store, modifiers, log) = (self.store, &self.flags.modifiers, &self.config.log);
        let mut targets = self
            .flags
            .args
            .iter()
            .map(|arg| parse_target(store, arg))
            .collect::<Result<Vec<_>>>()?;
        if modifiers.ignore_unknown {
            let unknown = store.missing(&targets, self.cancel)?.unknown;
            targets.retain(|target| !unknown.contains(target.root()));
        }
        if modifiers.dry_run {
            return store.missing(&targets, self.cancel)?.report(store, log);
        }
        let realised = modifiers.again.realise(store, &targets, self.cancel)?;
        if modifiers.ignore_unknown || targets.is_empty() {
            return Ok(());
        }
        modifiers.rooting.warn_if_unrooted(log);
        let mut links = modifiers.rooting.links();
        for (target, mut outputs) in targets.iter().zip(realised) {
            if let Target::Path(path) = target {
                outputs.insert(OutputName::OUT, path.clone());
            }
            let mut lines = Vec::new();
            for (name, path) in &outputs {
                lines.push(match &mut links {
                    Some(links) => links.add(store, target.root(), name, path)?.into_os_string(),
                    None => store.dir().print(path).into(),
                });
            }
            lines.sort();
            for line in lines.iter().filter(|_| !modifiers.no_output) {
                self.print_bytes(&[line.as_bytes()])?;
            }
        }
        Ok(())
    }
}
