//! Runs sequences of file effects on generated trees, beside coreutils and bash.
//!
//! Each case builds one tree twice. After each effect the two must be the same, or differ as a row
//! of the manual says. The case ends there if they differ, and ours must keep its `promises` anyway.

mod effect;
mod promises;
mod snapshot;
mod tree;
mod verdict;

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;
use rustix::fs::Mode;

use super::differences::Tally;
use super::namespace::{Namespace, Tmpfs, in_mount_namespace};
use super::{one_in, pick};
use crate::differential::number;
use crate::support::text;
use effect::Effect;
use promises::Targets;
use snapshot::{Observer, Snapshot};
use tree::{Builder, WORKING_DIRECTORY};

const STEPS: usize = 4;

/// How an effect ended on one side.
pub struct Outcome {
    /// The message, if it failed.
    pub error: Option<String>,
    pub after: Snapshot,
}

/// One effect, carried out on both sides.
pub struct Trial {
    pub effect: Effect,
    pub targets: Targets,
    /// The user that it ran as.
    pub user: u32,
    pub before: Snapshot,
    pub ours: Outcome,
    pub theirs: Outcome,
}

struct Case<'a> {
    namespace: &'a Namespace,
    rng: Rng,
    ours: Tmpfs,
    theirs: Tmpfs,
    is_privileged: bool,
    /// With everything granted, a restricted script must do the same by other system calls.
    is_restricted: bool,
    umask: u32,
}

impl<'a> Case<'a> {
    fn new(namespace: &'a Namespace, seed: usize) -> Self {
        let mut rng = Rng::with_seed(seed as u64);
        let tree_seed = rng.u64(..);
        let umask = pick(&mut rng, &[0o022, 0o022, 0o022, 0o002, 0o077, 0o277]);
        // Under a umask that takes the owner's own rights, `mkdir` changes a mode afterwards. The
        // kernel then drops a set-group-ID bit for a foreign group, which is not worth a row.
        let has_other_users = namespace.has_users && umask != 0o277;
        let [ours, theirs] = ["ours", "theirs"].map(|side| {
            let system = namespace.mount(side, "");
            let builder = Builder {
                rng: Rng::with_seed(tree_seed),
                root: system.path(),
                user: namespace.user(),
                has_other_users,
                files: Vec::new(),
            };
            builder.build();
            system
        });
        Self {
            is_privileged: one_in(&mut rng, 6) && namespace.has_users,
            is_restricted: one_in(&mut rng, 4),
            umask,
            namespace,
            rng,
            ours,
            theirs,
        }
    }

    /// Returns `None` for an effect whose operands lead out of the tree, which is not run.
    fn try_effect(&mut self) -> Option<Trial> {
        let effect = Effect::generate(&mut self.rng, &self.ours.path().join(WORKING_DIRECTORY));
        let targets = Targets::of(&effect, self.ours.path())?;
        let mut ours = self.command(self.namespace.nix_exec(), &self.ours);
        if self.is_restricted && !matches!(effect, Effect::Redirect(_)) {
            ours.args(["--allow", "read", "--allow", "write"]);
        }
        ours.args(["-E", &format!("{{ args, lib }}: with lib; {}", effect.in_nix())]);
        let words = effect.for_oracle();
        let mut theirs = self.command(words[0].into(), &self.theirs);
        theirs.args(&words[1..]);

        let (before, ours) = self.run(&mut ours, self.ours.path(), self.umask)?;
        // No umask should bear on `cp -a`, but one that takes the owner's rights makes it drop attributes.
        let umask =
            if matches!(effect, Effect::Copy(..)) { self.umask & 0o077 } else { self.umask };
        let (their_before, theirs) = self.run(&mut theirs, self.theirs.path(), umask)?;
        assert_eq!(before, their_before);
        let user = if self.is_privileged { 0 } else { self.namespace.user() };
        Some(Trial { effect, targets, user, before, ours, theirs })
    }

    fn command(&self, program: PathBuf, side: &Tmpfs) -> Command {
        let mut command = self.namespace.command(program, &side.path().join(WORKING_DIRECTORY));
        if self.is_privileged {
            command.uid(0).gid(0);
        }
        command
    }

    /// Returns `None` if an earlier effect has made the working directory unusable.
    fn run(&self, command: &mut Command, root: &Path, umask: u32) -> Option<(Snapshot, Outcome)> {
        let observer = Observer::new(root);
        let before = observer.snapshot();
        let usual = rustix::process::umask(Mode::from_raw_mode(umask));
        let output = command.output();
        rustix::process::umask(usual);
        let output = output.ok()?;
        let has_timed_out = command.get_program() == "timeout" && output.status.code() == Some(124);
        assert!(
            has_timed_out || matches!(output.status.code(), Some(0 | 1)),
            "{command:?}: {output:?}"
        );
        let error = (!output.status.success()).then(|| text(&output.stderr));
        Some((before, Outcome { error, after: observer.snapshot() }))
    }

    /// Returns a report if anything is wrong.
    fn check(&mut self, tally: &mut Tally) -> Result<(), String> {
        for _ in 0..STEPS {
            let Some(trial) = self.try_effect() else { continue };
            let rows = promises::check(&trial).and_then(|()| verdict::explain(&trial));
            let rows = rows.map_err(|problem| self.report(&trial, &problem))?;
            rows.iter().for_each(|row| tally.count(row));
            if rows.is_empty() {
                tally.count(if trial.ours.error.is_some() { BOTH_FAIL } else { BOTH_SUCCEED });
            }
            if !verdict::can_go_on(&trial) {
                break;
            }
        }
        Ok(())
    }

    fn report(&self, trial: &Trial, problem: &str) -> String {
        let Trial { effect, user, before, ours, theirs, .. } = trial;
        let mut report = format!(
            "{effect:?} as user {user}, umask {:o}, restricted: {}\n  {problem}\n",
            self.umask, self.is_restricted
        );
        for (side, outcome) in [("ours", ours), ("theirs", theirs)] {
            let message = outcome.error.as_deref().and_then(|error| error.lines().next());
            report += &format!("  {side}: {}\n", message.unwrap_or("succeeded"));
        }
        for (path, entry) in before {
            let (path, contents) = (path.display(), &entry.contents);
            let names = Vec::from_iter(entry.attributes.keys());
            report += &format!(
                "    {path} {:?} {:?} {:?} {names:?} {contents:?} ({})\n",
                entry.kind,
                entry.mode,
                entry.owner,
                entry.first_name.display()
            );
        }
        report
    }
}

const BOTH_SUCCEED: &str = "the same, and both succeed";
const BOTH_FAIL: &str = "the same, and both fail";

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn effects_do_what_coreutils_and_bash_do() {
    in_mount_namespace(|namespace| {
        let first = number("SEED", 0);
        let count = number("CASES", 400);
        let mut tally = Tally::default();
        let mut reports = Vec::new();
        for seed in first..first + count {
            if let Err(report) = Case::new(namespace, seed).check(&mut tally) {
                reports.push(format!("SEED={seed}: {report}"));
            }
        }
        tally.print();
        assert!(reports.is_empty(), "{} cases differ:\n{}", reports.len(), reports.concat());
        assert!(count < 100 || tally.of(BOTH_SUCCEED) > count / 2, "too few effects succeed");
    });
}
