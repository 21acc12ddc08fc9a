//! Building on other machines: send the inputs, build, bring the outputs back.

mod host;
mod job;
mod machines;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use machines::Machine;

use crate::api::OutputPaths;
use crate::build::Attrs;
use crate::format::Derivation;
use crate::local::hooks::{RemoteBuilders, RemoteJob, RemoteSlot, Reservation};
use nix_exec_base::{Config, Error, Result, lock};

/// The machines that the settings name, if any. None is contacted yet.
pub(crate) fn remote_builders(config: &Arc<Config>) -> Result<Option<Box<dyn RemoteBuilders>>> {
    let settings = &config.settings;
    let text = settings.builders()?;
    let warn = |error: &Error| config.log.warn_once(format_args!("ignoring a {error}"));
    let machines = machines::parse(&text, &settings.system());
    let machines = machines.into_iter().filter_map(|machine| machine.inspect_err(warn).ok());
    let builders: Vec<_> = machines.map(Builder::new).collect();
    Ok((!builders.is_empty()).then(|| Box::new(Machines(Mutex::new(builders))) as _))
}

/// The lock makes choosing a machine and taking its slot one step.
struct Machines(Mutex<Vec<Arc<Builder>>>);

struct Builder {
    machine: Machine,
    state: Mutex<State>,
    /// Held while sending, so that builds with the same inputs send them once.
    sending: Mutex<()>,
}

#[derive(Default)]
struct State {
    busy: usize,
    dropped: bool,
}

impl Builder {
    fn new(machine: Machine) -> Arc<Self> {
        Arc::new(Self { machine, state: Mutex::default(), sending: Mutex::default() })
    }
}

impl Machines {
    /// Takes the machine with the least load for its speed, and of equals the fastest.
    fn choose(&self, system: &str, features: &BTreeSet<String>) -> Result<Slot, Reservation> {
        let builders = lock(&self.0);
        let able = builders.iter().filter(|it| {
            it.machine.slots > 0 && !lock(&it.state).dropped && it.machine.accepts(system, features)
        });
        let able: Vec<_> = able.map(|it| (it, lock(&it.state).busy)).collect();
        let rank = |(it, busy): &&(&Arc<Builder>, usize)| {
            (*busy as f64 / it.machine.speed, -it.machine.speed)
        };
        let free = able.iter().filter(|(it, busy)| *busy < it.machine.slots);
        match free.reduce(|best, next| if rank(&next) < rank(&best) { next } else { best }) {
            Some(&(builder, _)) => {
                lock(&builder.state).busy += 1;
                Ok(Slot(builder.clone()))
            }
            None if able.is_empty() => Err(Reservation::Unable),
            None => Err(Reservation::Busy),
        }
    }
}

/// What a machine needs to build `derivation`; `None` if it must be built here.
fn required_features(derivation: &Derivation) -> Result<Option<BTreeSet<String>>> {
    let attrs = Attrs::new(derivation)?;
    let mut features =
        BTreeSet::from_iter(attrs.strings("requiredSystemFeatures")?.unwrap_or_default());
    features.extend((!derivation.has_known_paths()).then(|| "ca-derivations".to_owned()));
    Ok((attrs.own_extension()?.is_none() && !derivation.is_impure()).then_some(features))
}

impl RemoteBuilders for Machines {
    fn reserve(&self, derivation: &Derivation) -> Reservation {
        let Ok(Some(features)) = required_features(derivation) else { return Reservation::Unable };
        match self.choose(&derivation.system.to_string(), &features) {
            Ok(slot) => Reservation::Slot(Box::new(slot)),
            Err(none) => none,
        }
    }
}

struct Slot(Arc<Builder>);

impl RemoteSlot for Slot {
    fn machine(&self) -> String {
        self.0.machine.uri.to_string()
    }

    fn build(self: Box<Self>, job: &RemoteJob<'_>) -> Result<Option<OutputPaths>> {
        let Self(builder) = &*self;
        match job::run(builder, job) {
            Ok(outcome) => outcome.map(Some),
            Err(error) => {
                job.cancel.check()?;
                if !std::mem::replace(&mut lock(&builder.state).dropped, true) {
                    let uri = &builder.machine.uri;
                    job.store
                        .config()
                        .log
                        .warn(format_args!("going on without the builder '{uri}': {error}"));
                }
                Ok(None)
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.0.state).busy -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_is_shared_by_speed_until_the_slots_run_out() {
        let machines = machines::parse("slow x - 2 1; fast x - 3 2; other y", "");
        let fleet =
            Machines(Mutex::new(machines.into_iter().flatten().map(Builder::new).collect()));
        let choose = |system| fleet.choose(system, &BTreeSet::new());
        let mut slots: Vec<_> = std::iter::from_fn(|| choose("x").ok()).collect();
        let names: Vec<_> = slots.iter().map(|slot| slot.0.machine.uri.location.as_str()).collect();
        assert_eq!(names, ["fast", "slow", "fast", "fast", "slow"]);
        assert!(matches!(choose("x"), Err(Reservation::Busy)));
        assert!(matches!(choose("z"), Err(Reservation::Unable)));
        slots.pop();
        assert!(choose("x").is_ok());
    }
}
