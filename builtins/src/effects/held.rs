//! What a script holds while a part of it runs: a process, a lock, an open file.
//!
//! Requests and responses name it by a number, so that they stay plain data.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::sync::Arc;

use nix_exec_evaluator::{Builtin, Evaluator, Result, Value};
use nix_exec_io_monad::{Action, bracket};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::data::record;
use super::permission::Need;
use super::process::Background;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::pure::arguments::required;
use crate::world::{IO, World};

/// Dropping a thing lets go of it, and may wait.
#[derive(Default)]
pub(super) struct Holdings {
    things: RefCell<FxHashMap<i64, Arc<dyn Any + Send + Sync>>>,
    last: Cell<i64>,
}

record! {
    struct Held { handle: i64 }
}

impl Held {
    /// From any set that has a `handle`.
    pub fn of(ev: &Evaluator, set: Value) -> Result<Self> {
        Ok(Self { handle: ev.force_int(required(ev, ev.force_attrs(set)?, "handle")?)? })
    }
}

impl Holdings {
    pub fn add(&self, thing: impl Any + Send + Sync) -> Held {
        let handle = self.last.get() + 1;
        self.last.set(handle);
        self.things.borrow_mut().insert(handle, Arc::new(thing));
        Held { handle }
    }

    pub fn get<T: Any + Send + Sync>(&self, held: &Held) -> Result<Arc<T>> {
        let thing = self.things.borrow().get(&held.handle).cloned();
        thing.and_then(|thing| thing.downcast().ok()).ok_or_else(|| {
            IO.error("this can be used only until the function that was given it has ended")
        })
    }
}

#[derive(Serialize)]
struct Release {
    #[serde(flatten)]
    held: Held,
    #[serde(skip)]
    follows_failure: bool,
}

functions! {
    Release(held) = |it| Self {
        follows_failure: World::of(it.ev).runtime.follows_failure(),
        held: Held::of(it.ev, held)?,
    };
}

impl Request for Release {
    const NAME: &'static str = "release";
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        if self.follows_failure
            && let Ok(process) = services.holdings.get::<Background>(&self.held)
            && let Some(failure) = process.unnoticed_failure()
        {
            services.resources.config().log.warn(format_args!("in the background, {failure}"));
        }
        let thing = services.holdings.things.borrow_mut().remove(&self.held.handle);
        Ok(Reply::later(move |_| {
            drop(thing);
            Ok(())
        }))
    }
}

/// Runs `acquire`, then `body` of what that holds, and lets go of it however `body` ends.
pub(super) fn holding(ev: &Evaluator, acquire: Value, body: Value) -> Result<Action> {
    static EFFECT: Definition = define::<Release>();
    static RELEASE: Builtin = Builtin::unary("release", |ev, it| Ok(EFFECT.effect.of(ev, [it])));
    Ok(Action::Run(bracket(ev, acquire, (&RELEASE).into(), body)))
}
