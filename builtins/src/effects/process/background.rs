//! `lib.io.withProcess`: a command that runs while the script goes on.

use std::io::{self, PipeReader};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use nix_exec_base::{Cancel, reason};
use nix_exec_evaluator::{Builtin, Error, Result};
use nix_exec_io_monad::Effect;
use rustix::event::PollFlags;
use rustix::process::Signal;
use serde::Serialize;

use super::command::{Command, Sink};
use super::running::{Captured, Ended, Family, Running};
use super::start::{Prepared, Role};
use super::wiring::no_descriptor;
use crate::effects::data::record;
use crate::effects::held::{Held, holding};
use crate::effects::permission::Need;
use crate::effects::request::{Crossing, Definition, Reply, Request, Services, define, functions};
use crate::effects::wait::Waiter;
use crate::pure::arguments::{required, text};
use crate::world::IO;

pub(super) const WITH_PROCESS: Definition = Definition {
    effect: Effect::binary("withProcess", |ev, command, body| {
        let body = ev.partial(&USE, ev.force_function(body)?);
        holding(ev, START.effect.of(ev, [command]), body)
    }),
    arity: 2,
    crossing: Crossing::Holding,
};

static START: Definition = define::<Start>();
static WAIT: Definition = define::<Wait>();
static KILL: Definition = define::<Kill>();

static USE: Builtin = Builtin::binary("withProcess", |ev, body, started| {
    let process = ev.attrs([
        ("pid", required(ev, ev.force_attrs(started)?, "pid")?),
        ("wait", WAIT.effect.of(ev, [started])),
        ("kill", ev.delay(KILL.effect.to_value(ev), [started])),
    ]);
    ev.call(body, &[process])
});

/// A command with a thread that watches it. Dropping it ends both.
pub(crate) struct Background {
    family: Arc<Family>,
    outcome: Arc<OnceLock<Result<Ended, String>>>,
    /// Comes to its end when there is an outcome.
    done: PipeReader,
    stop: Cancel,
    /// The script has its outcome, or has sent it a signal.
    is_noticed: AtomicBool,
    watcher: Option<JoinHandle<()>>,
}

impl Background {
    pub fn new(running: Running) -> Result<Self> {
        let (done, undone) = io::pipe().map_err(no_descriptor)?;
        let (family, outcome, stop) = (running.family.clone(), Arc::default(), Cancel::default());
        let (slot, cancel): (Arc<OnceLock<_>>, _) = (Arc::clone(&outcome), stop.clone());
        let watcher = std::thread::Builder::new().name("process".into()).spawn(move || {
            _ = slot.set(running.finish(&cancel).map_err(|error| error.to_string()));
            drop(undone);
        });
        Ok(Self {
            family,
            outcome,
            done,
            stop,
            is_noticed: false.into(),
            watcher: Some(watcher.map_err(no_descriptor)?),
        })
    }

    /// How it has failed by itself, if the script cannot know.
    pub fn unnoticed_failure(&self) -> Option<Error> {
        let outcome = self.outcome.get().filter(|_| !self.is_noticed.load(Relaxed))?;
        outcome.clone().ok()?.check().err()
    }

    pub fn wait(&self, cancel: &Cancel) -> Result<Ended> {
        let waiter = Waiter::new(cancel).map_err(no_descriptor)?;
        loop {
            if let Some(outcome) = self.outcome.get() {
                self.is_noticed.store(true, Relaxed);
                return outcome.clone().map_err(|message| IO.error(message));
            }
            waiter.wait(&[(self.done.as_fd(), PollFlags::IN)], None).map_err(no_descriptor)?;
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.cancel();
        self.watcher.take().map(JoinHandle::join);
    }
}

#[derive(Serialize)]
struct Start(Command);

#[derive(Serialize)]
struct Wait(Held);

#[derive(Serialize)]
struct Kill {
    #[serde(flatten)]
    process: Held,
    signal: String,
}

functions! {
    Start(command) = |it| Self(it.command(command, Sink::Capture, Sink::Capture)?);
    Wait(held) = |it| Self(Held::of(it.ev, held)?);
    Kill(held, name) = |it| Self { process: Held::of(it.ev, held)?, signal: text(it.ev, name)? };
}

record! {
    struct Started { handle: i64, pid: i64 }
}

impl Request for Start {
    const NAME: &'static str = "withProcess";
    type Response = Started;

    fn needs(&self) -> Vec<Need> {
        self.0.needs()
    }

    fn handle(self, services: &Services) -> Result<Reply<Started>> {
        let prepared = Prepared::new(services, self.0, Role::Background)?;
        let start = |cancel: &Cancel| Background::new(prepared.start(cancel)?);
        Ok(Reply::after(start, |services, process| {
            let pid = process.family.pid().into();
            Ok(Reply::Now(Started { handle: services.holdings.add(process).handle, pid }))
        }))
    }
}

impl Request for Wait {
    const NAME: &'static str = "wait";
    type Response = Captured;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Captured>> {
        let process = services.holdings.get::<Background>(&self.0)?;
        Ok(Reply::later(move |cancel| Ok(process.wait(cancel)?.captured)))
    }
}

impl Request for Kill {
    const NAME: &'static str = "kill";
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        let name = self.signal.strip_prefix("SIG").unwrap_or(&self.signal);
        let Some(&(_, signal)) = SIGNALS.iter().find(|it| it.0 == name) else {
            let names = SIGNALS.map(|it| it.0).join(", ");
            return Err(Error::other(format!(
                "'{}' is not a signal; there are {names}",
                self.signal
            )));
        };
        let process = services.holdings.get::<Background>(&self.process)?;
        process.is_noticed.fetch_or(process.outcome.get().is_none(), Relaxed);
        let sent = process.family.signal(signal);
        sent.map(Reply::Now)
            .map_err(|error| IO.error(format!("cannot send SIG{name}: {}", reason(error))))
    }
}

const SIGNALS: [(&str, Signal); 14] = [
    ("ABRT", Signal::ABORT),
    ("ALRM", Signal::ALARM),
    ("CONT", Signal::CONT),
    ("HUP", Signal::HUP),
    ("INT", Signal::INT),
    ("KILL", Signal::KILL),
    ("PIPE", Signal::PIPE),
    ("QUIT", Signal::QUIT),
    ("SEGV", Signal::SEGV),
    ("STOP", Signal::STOP),
    ("TERM", Signal::TERM),
    ("USR1", Signal::USR1),
    ("USR2", Signal::USR2),
    ("WINCH", Signal::WINCH),
];
