//! Running goals in parallel. The caller's thread decides, and each build gets a thread to wait on.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread::{self, Scope};
use std::time::Duration;

use super::attrs::Attrs;
use super::job::Job;
use super::plan::{Goal, Planner};
use super::resolve::Resolver;
use crate::api::copy::{Direction, copy_paths};
use crate::api::{OutputPaths, Store};
use crate::format::{OutputsSpec, StorePathSet, Target};
use crate::local::LocalStore;
use crate::local::hooks::{RemoteSlot, Reservation};
use nix_exec_base::settings::Stage;
use nix_exec_base::{Cancel, Context, Error, Level, Result, Settings};

/// How often to look again for a lock or a slot that somebody else holds.
const RETRY: Duration = Duration::from_millis(20);

/// Why goals are built.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// To have their outputs.
    Make,
    /// To compare what comes out with the outputs that are there.
    Check,
}

/// Builds all `goals` that are not blocked, nor need one that is.
pub(super) fn run(
    store: &LocalStore,
    goals: Vec<Goal>,
    purpose: Purpose,
    cancel: &Cancel,
) -> Result<()> {
    let settings = &store.config().settings;
    store.config().check(Stage::Build)?;
    if rustix::process::geteuid().is_root() {
        store.config().check(Stage::BuildAsRoot)?;
    }
    // One switch stops the builders, whether the caller or a failure throws it.
    let stop = Cancel::default();
    let forward = stop.clone();
    let _forwarding = cancel.on_cancel(move || forward.cancel());
    let mut scheduler = Scheduler {
        store,
        stop: &stop,
        purpose,
        room_interval: store.room_interval()?,
        machine: Machine::new(settings)?,
        keep_going: settings.keep_going()?,
        resolver: Resolver::new(store),
        waiting_for: goals
            .iter()
            .map(|goal| goal.needs.len() + usize::from(goal.blocked))
            .collect(),
        dependants: vec![Vec::new(); goals.len()],
        goals: &goals,
        fresh: VecDeque::new(),
        ready: VecDeque::new(),
        running: 0,
        failures: Vec::new(),
    };
    for (index, goal) in goals.iter().enumerate() {
        goal.needs.iter().for_each(|&need| scheduler.dependants[need].push(index));
        scheduler.fresh.extend((scheduler.waiting_for[index] == 0).then_some(index));
    }
    thread::scope(|scope| scheduler.run(scope));
    cancel.check()?;
    let mut failures = scheduler.failures;
    // Each status from 100 on is a set of flags, and 1 is the lack of any.
    let statuses = failures.iter().map(Error::exit_status).filter(|&status| status != 1);
    let status = statuses.reduce(|all, status| all | status).unwrap_or(1);
    let Some(last) = failures.pop() else { return Ok(()) };
    failures
        .iter()
        .for_each(|error| store.config().log.message(Level::Error, format_args!("error: {error}")));
    Err(last.with_exit_status(status))
}

/// What this machine can build.
struct Machine {
    system: String,
    other_systems: Vec<String>,
    features: BTreeSet<String>,
    max_jobs: usize,
}

impl Machine {
    fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            system: settings.system(),
            other_systems: settings.extra_platforms().into_iter().map(str::to_owned).collect(),
            features: settings.system_features().into_iter().map(str::to_owned).collect(),
            max_jobs: settings.max_jobs()?,
        })
    }

    /// Why it cannot build `job`, if it cannot.
    fn objection(&self, job: &Job, name: &str) -> Result<Option<Error>> {
        let system = &job.derivation.system;
        let needed =
            Attrs::new(&job.derivation)?.strings("requiredSystemFeatures")?.unwrap_or_default();
        let runs = *system == self.system
            || self.other_systems.iter().any(|other| system == other)
            || job.is_builtin();
        let message = if !runs || !needed.iter().all(|feature| self.features.contains(feature)) {
            format!(
                "a '{system}' with features {{{}}} is required to build '{name}', but I am a '{}' with features {{{}}}; name such a machine with '--builders'",
                needed.join(", "),
                self.system,
                self.features.iter().map(String::as_str).collect::<Vec<_>>().join(", "),
            )
        } else if self.max_jobs == 0 && !job.is_builtin() {
            format!(
                "unable to start any build of '{name}'; either increase '--max-jobs' or enable remote builds"
            )
        } else {
            return Ok(None);
        };
        Ok(Some(Error::new(message)))
    }
}

/// One of the `max-jobs` places, which all builds of this process share.
struct LocalSlot<'a>(&'a AtomicUsize);

impl<'a> LocalSlot<'a> {
    fn take(running: &'a AtomicUsize, limit: usize) -> Option<Self> {
        let more = |count| (count < limit).then_some(count + 1);
        running.fetch_update(Ordering::SeqCst, Ordering::SeqCst, more).ok().map(|_| Self(running))
    }
}

impl Drop for LocalSlot<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

enum Place<'a> {
    Here(LocalSlot<'a>),
    Remote(Box<dyn RemoteSlot>),
}

/// A goal whose inputs are there.
struct Ready {
    goal: usize,
    job: Job,
    objection: Option<Error>,
    prefers_local: bool,
    said_waiting: bool,
}

/// The outputs are `None` if the job must be placed again.
type Report = (Ready, Result<Option<OutputPaths>>);

struct Scheduler<'a> {
    store: &'a LocalStore,
    stop: &'a Cancel,
    purpose: Purpose,
    /// How often to see whether the disk has room, if at all.
    room_interval: Option<Duration>,
    machine: Machine,
    keep_going: bool,
    resolver: Resolver<'a>,
    goals: &'a [Goal],
    waiting_for: Vec<usize>,
    dependants: Vec<Vec<usize>>,
    /// Goals that have just stopped waiting.
    fresh: VecDeque<usize>,
    ready: VecDeque<Ready>,
    running: usize,
    failures: Vec<Error>,
}

impl<'a> Scheduler<'a> {
    fn run<'scope>(&mut self, scope: &'scope Scope<'scope, '_>)
    where
        'a: 'scope,
    {
        let (reporter, reports) = mpsc::channel::<Report>();
        while !self.stop.is_cancelled() {
            self.store.make_room(self.stop).unwrap_or_else(|error| self.fail(error));
            while let Some(goal) = self.fresh.pop_front() {
                self.prepare(goal).unwrap_or_else(|error| self.fail(error));
            }
            for _ in 0..self.ready.len() {
                if self.stop.is_cancelled() || self.is_saturated() {
                    break;
                }
                let Some(ready) = self.ready.pop_front() else { break };
                self.try_start(ready, scope, &reporter).unwrap_or_else(|error| self.fail(error));
            }
            if !self.fresh.is_empty() {
                continue;
            }
            if self.running == 0 && self.ready.is_empty() {
                break;
            }
            let idle = self.room_interval.map_or(Duration::MAX, |interval| interval.max(RETRY));
            let patience = if self.ready.is_empty() { idle } else { RETRY };
            let Ok((ready, outcome)) = reports.recv_timeout(patience) else { continue };
            self.running -= 1;
            match outcome {
                Ok(Some(outputs)) => self
                    .finish(ready.goal, &ready.job, &outputs)
                    .unwrap_or_else(|error| self.fail(error)),
                Ok(None) => self.ready.push_front(ready),
                Err(error) => self.fail(error),
            }
        }
    }

    /// Whether there is no place for any job, so that the queue need not be gone through.
    fn is_saturated(&self) -> bool {
        self.store.builders_running().load(Ordering::SeqCst) >= self.machine.max_jobs.max(1)
            && self.store.hooks().is_ok_and(|hooks| hooks.builders.is_none())
    }

    fn prepare(&mut self, goal: usize) -> Result<()> {
        let Goal { path, derivation, .. } = &self.goals[goal];
        self.copy_sources(&derivation.inputs.sources)?;
        let (resolved_path, resolved) = self.resolver.resolve(path, derivation)?;
        let first_outputs =
            (self.purpose == Purpose::Check).then(|| self.store.known_outputs(derivation));
        let job = Job {
            path: resolved_path,
            derivation: resolved,
            first_outputs: first_outputs.transpose()?,
        };
        let attrs = Attrs::new(&job.derivation)?;
        if job.path != *path && self.purpose == Purpose::Make {
            // Substituters have not been asked under this name.
            if !derivation.has_known_paths()
                && attrs.allows_substitutes(&self.store.config().settings)?
            {
                let target = Target::Outputs(job.path.clone().into(), OutputsSpec::All);
                Planner::new(self.store, self.stop, false).plan(&[target])?;
            }
            if let Some(outputs) = job.finished_outputs(self.store)? {
                return self.finish(goal, &job, &outputs);
            }
        }
        let objection = self.machine.objection(&job, &self.store.dir().print(&job.path))?;
        let prefers_local =
            objection.is_none() && (job.is_builtin() || attrs.flag("preferLocalBuild", false)?);
        self.ready.push_back(Ready { goal, job, objection, prefers_local, said_waiting: false });
        Ok(())
    }

    /// Brings here those of `sources` that only the store of the evaluation has.
    fn copy_sources(&self, sources: &StorePathSet) -> Result<()> {
        let (store, Some(origin)) = (self.store, self.store.eval_store()) else { return Ok(()) };
        store.add_temp_roots(sources)?;
        let closure = origin.closure(&(sources - &store.valid_paths(sources)?))?;
        copy_paths(origin, store, closure, Direction::From, &store.config().log, self.stop)
            .map(drop)
    }

    fn place(&self, ready: &Ready) -> Result<Option<Place<'a>>> {
        let remote = match &self.store.hooks()?.builders {
            Some(builders) if !ready.prefers_local && self.purpose == Purpose::Make => {
                builders.reserve(&ready.job.derivation)
            }
            _ => Reservation::Unable,
        };
        match (remote, &ready.objection) {
            (Reservation::Slot(slot), _) => Ok(Some(Place::Remote(slot))),
            (Reservation::Busy, Some(_)) => Ok(None),
            (Reservation::Unable, Some(objection)) => Err(objection.clone()),
            (_, None) => {
                Ok(LocalSlot::take(self.store.builders_running(), self.machine.max_jobs.max(1))
                    .map(Place::Here))
            }
        }
    }

    /// Starts the job, or finds it done, or puts it back in the queue.
    fn try_start<'scope>(
        &mut self,
        mut ready: Ready,
        scope: &'scope Scope<'scope, '_>,
        reporter: &Sender<Report>,
    ) -> Result<()>
    where
        'a: 'scope,
    {
        let (store, stop) = (self.store, self.stop);
        let Some(place) = self.place(&ready)? else {
            self.ready.push_back(ready);
            return Ok(());
        };
        let Some(locks) = ready.job.try_lock(store)? else {
            if !std::mem::replace(&mut ready.said_waiting, true) {
                store.config().log.info(format_args!(
                    "waiting for another build of '{}'...",
                    store.dir().print(&ready.job.path)
                ));
            }
            self.ready.push_back(ready);
            return Ok(());
        };
        if let Some(outputs) = ready.job.finished_outputs(store)? {
            return self.finish(ready.goal, &ready.job, &outputs);
        }
        let reporter = reporter.clone();
        let work = move || {
            let outcome = match place {
                Place::Here(_slot) => ready.job.build_here(store, &locks, stop).map(Some),
                Place::Remote(slot) => ready.job.build_remotely(store, slot, stop),
            };
            let outcome = outcome.and_then(|built| {
                let tell = |outputs| super::post_build::run(store, &ready.job.path, outputs, stop);
                built.iter().try_for_each(tell)?;
                Ok(built)
            });
            drop(locks);
            let _ = reporter.send((ready, outcome));
        };
        thread::Builder::new()
            .name("build".into())
            .spawn_scoped(scope, work)
            .context(|| "starting a thread for a build")?;
        self.running += 1;
        Ok(())
    }

    fn finish(&mut self, goal: usize, job: &Job, outputs: &OutputPaths) -> Result<()> {
        let Goal { path, derivation, .. } = &self.goals[goal];
        self.store.remember_outputs(derivation, outputs)?;
        // Whoever fills a cache needs the outputs under the name that users will ask for.
        if job.path != *path {
            super::post_build::run(self.store, path, outputs, self.stop)?;
        }
        for &dependant in &self.dependants[goal] {
            self.waiting_for[dependant] -= 1;
            self.fresh.extend((self.waiting_for[dependant] == 0).then_some(dependant));
        }
        Ok(())
    }

    fn fail(&mut self, error: Error) {
        if !self.stop.is_cancelled() {
            self.failures.push(error);
        }
        if !self.keep_going {
            self.stop.cancel();
        }
    }
}
