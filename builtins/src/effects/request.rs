//! From an effect's arguments to a typed request, through the layers to its handler, and back.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix_exec_base::Cancel;
use nix_exec_evaluator::{
    Attrs, Coercion, Context, ContextBuilder, Error, Evaluator, Pos, Result, Value,
};
use nix_exec_io_monad::{Action, Effect, Job};
use nix_exec_store::{DerivingPath, Store};
use serde::Serialize;

use super::data::{Response, Text, responses};
use super::evaluate::Evaluators;
use super::held::Holdings;
use super::input::Input;
use super::layer::{Answer, Call, Layer, Watched};
use super::permission::Need;
use crate::world::{ContextElement, IntoEval, Resources, Rewrites, STORE, World, background};

/// What an effect is asked to do, as plain data.
pub(crate) trait Request: Serialize + Sized + 'static {
    const NAME: &'static str;
    /// It makes temporary files on this thread, so a signal must not end the program on the spot.
    const MAKES_DRAFTS: bool = false;
    /// If it succeeds, this process may be gone.
    const MAY_REPLACE_US: bool = false;
    type Response: Response;

    /// The permissions that it takes. Its handler opens each file through the guard.
    fn needs(&self) -> Vec<Need>;

    /// Does it. An error should be a [`Failure`](nix_exec_io_monad::Failure).
    fn handle(self, services: &Services) -> Result<Reply<Self::Response>>;
}

/// A request that scripts make with a function of `lib`.
pub(crate) trait Function: Request {
    const ARITY: usize;
    const CROSSING: Crossing = Crossing::Plain;

    /// Reads the arguments. It is called again if building what they mention changes their text.
    fn decode(arguments: &mut Arguments) -> Result<Self>;

    /// What the script goes on with.
    fn resume(response: Self::Response, ev: &Evaluator, _arguments: [Value; 3]) -> Result<Action> {
        response.into_value(ev).map(Action::Yield)
    }
}

/// How unsafe-lib.nix sends an effect from Nix to us.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Crossing {
    Plain,
    /// Nix is not to build what its arguments mention.
    Inert,
    /// It would end or replace Nix.
    Never,
    /// It holds something while other effects run.
    Holding,
}

/// A row of a file's table of effects.
pub(crate) struct Definition {
    pub effect: Effect,
    pub arity: usize,
    pub crossing: Crossing,
}

pub(super) const fn define<R: Function>() -> Definition {
    const NULL: Value = Value::NULL;
    let effect = match R::ARITY {
        0 => Effect::nullary(R::NAME, |ev| perform::<R>(ev, [NULL; 3])),
        1 => Effect::unary(R::NAME, |ev, a| perform::<R>(ev, [a, NULL, NULL])),
        2 => Effect::binary(R::NAME, |ev, a, b| perform::<R>(ev, [a, b, NULL])),
        _ => Effect::ternary(R::NAME, |ev, a, b, c| perform::<R>(ev, [a, b, c])),
    };
    Definition { effect, arity: R::ARITY, crossing: R::CROSSING }
}

/// Implements [`Function`] for requests that need only their arguments read. Each line is like
/// `Rename(from, to) = |it| Self { from: it.text(from)?, to: it.text(to)? }`.
macro_rules! functions {
    ($($type:ident($($value:ident),*) $($crossing:ident)? = |$it:pat_param| $request:expr;)*) => {$(
        impl $crate::effects::request::Function for $type {
            const ARITY: usize = <[&str]>::len(&[$(stringify!($value)),*]);
            $(const CROSSING: $crate::effects::request::Crossing = $crate::effects::request::Crossing::$crossing;)?

            fn decode(arguments: &mut $crate::effects::request::Arguments) -> nix_exec_evaluator::Result<Self> {
                let ([$($value,)* ..], $it) = (arguments.values, arguments);
                Ok($request)
            }
        }
    )*};
}
pub(super) use functions;

/// What handlers work with.
pub(crate) struct Services {
    pub resources: Rc<Resources>,
    pub(super) stdin: Arc<Input>,
    pub(super) holdings: Holdings,
    /// The command line is not the script's, so plugins see none.
    pub(super) hides_command_line: bool,
    pub(super) evaluators: Evaluators,
    /// No handler runs, so the store lacks what they would have added.
    pub is_replaying: bool,
    layers: Rc<[Rc<dyn Layer>]>,
}

impl Services {
    pub fn new(
        resources: Rc<Resources>,
        layers: Vec<Rc<dyn Layer>>,
        hides_command_line: bool,
        evaluators: Evaluators,
    ) -> Self {
        let (stdin, holdings) = (Input::stdin(), Holdings::default());
        Self {
            resources,
            stdin,
            holdings,
            hides_command_line,
            evaluators,
            is_replaying: false,
            layers: layers.into(),
        }
    }

    pub fn of(ev: &Evaluator) -> &Self {
        ev.provided().expect("an evaluator with effects has their services")
    }

    /// Calls a plugin's function, in sight of the layers.
    pub(super) fn call_plugin(
        &self,
        ev: &Evaluator,
        call: impl FnMut() -> Result<Value>,
    ) -> Result<Value> {
        let mut call: Box<dyn FnMut() -> Result<Value>> = Box::new(call);
        for layer in self.layers.iter() {
            call = Box::new(move || layer.plugin(ev, &mut call));
        }
        call()
    }

    /// As [`Layer::finish`].
    pub fn finish(&self, error: Option<&Error>) -> Result<()> {
        self.layers.iter().try_for_each(|layer| layer.finish(error))
    }

    /// The store, with everything in it that evaluation has added.
    pub(super) fn store(&self) -> Result<Arc<dyn Store>> {
        self.resources.store.store().cloned().failing_as(STORE)
    }
}

/// An effect's arguments, unforced, and the derivations that those read so far mention.
pub(crate) struct Arguments<'a> {
    pub ev: &'a Evaluator,
    pub values: [Value; 3],
    context: ContextBuilder,
    rewrites: &'a Rewrites,
}

impl Arguments<'_> {
    /// The text of a string, a path or a derivation, which is built before the effect runs.
    pub fn text(&mut self, value: Value) -> Result<Text> {
        let string = self.ev.coerce(value, Coercion::IN_PLACE)?;
        self.context.add(string.context());
        Ok(Text(self.rewrites.apply(&*string)))
    }

    /// Whether a set stands for a [`text`](Self::text), as a derivation does.
    pub fn is_text(&self, set: Attrs) -> bool {
        ["outPath", "__toString"].iter().any(|name| set.get(self.ev.intern(name)).is_some())
    }
}

type Then<T> = Box<dyn FnOnce(&Services) -> Result<Reply<T>> + Send>;
type Work<T> = Box<dyn FnOnce(&Cancel) -> Result<Then<T>> + Send>;

/// A handler's response, or what must be waited for first while other fibers run.
pub(crate) enum Reply<T> {
    Now(T),
    After(Duration, T),
    /// Work for another thread, which must end soon after it is cancelled.
    Later(Work<T>),
    /// The same, for work that nothing can interrupt. A cancelled fiber leaves it behind.
    Detached(Work<T>),
}

impl<T: Send + 'static> Reply<T> {
    pub fn later(work: impl FnOnce(&Cancel) -> Result<T> + Send + 'static) -> Self {
        Self::after(work, |_, response| Ok(Self::Now(response)))
    }

    /// Does `work` on another thread, and then goes on handling on this one.
    pub fn after<U: Send + 'static>(
        work: impl FnOnce(&Cancel) -> Result<U> + Send + 'static,
        then: impl FnOnce(&Services, U) -> Result<Self> + Send + 'static,
    ) -> Self {
        Self::Later(Box::new(|cancel| {
            let product = work(cancel)?;
            Ok(Box::new(|services| then(services, product)))
        }))
    }

    pub fn detached(work: impl FnOnce() -> Result<T> + Send + 'static) -> Self {
        match Self::later(|_| work()) {
            Self::Later(work) => Self::Detached(work),
            other => other,
        }
    }
}

/// Builds the outputs that an effect's arguments mention.
#[derive(Serialize)]
pub(super) struct Realise {
    #[serde(skip)]
    outputs: Vec<DerivingPath>,
    /// The same, as text.
    paths: Vec<String>,
}

responses! { Rewrites: |_, _| Value::NULL; }

impl Request for Realise {
    const NAME: &'static str = "realise";
    type Response = Rewrites;

    fn needs(&self) -> Vec<Need> {
        vec![Need::build()]
    }

    fn handle(self, services: &Services) -> Result<Reply<Rewrites>> {
        let realiser = services.resources.realiser()?;
        Ok(Reply::later(move |cancel| {
            Rewrites::build(&realiser, &self.outputs, cancel).failing_as(STORE)
        }))
    }
}

impl Realise {
    /// The request for the outputs in a context, if it has any.
    pub fn of(ev: &Evaluator, context: Context) -> Result<Option<Self>> {
        if context.is_empty() {
            return Ok(None);
        }
        let Services { resources, is_replaying, .. } = Services::of(ev);
        let elements = World::of(ev).contexts.of(context);
        let mut outputs = match is_replaying {
            true => elements
                .filter(|it| matches!(it, ContextElement::Output(..)))
                .map(|it| it.deriving_path())
                .collect(),
            false => resources.outputs_among(elements).failing_as(STORE)?,
        };
        // A context's order is that in which evaluation came to its elements.
        outputs.sort();
        let dir = resources.dir()?;
        let paths = outputs.iter().map(|output| output.print(dir, '^')).collect();
        Ok((!outputs.is_empty()).then_some(Self { outputs, paths }))
    }
}

fn decode<R: Function>(
    ev: &Evaluator,
    values: [Value; 3],
    rewrites: &Rewrites,
) -> Result<(R, Context)> {
    let mut arguments = Arguments { ev, values, context: ContextBuilder::default(), rewrites };
    Ok((R::decode(&mut arguments)?, arguments.context.finish(ev)))
}

fn perform<R: Function>(ev: &Evaluator, values: [Value; 3]) -> Result<Action> {
    let pos = World::of(ev).runtime.effect_position();
    let (request, context) = decode::<R>(ev, values, &Rewrites::default())?;
    let mut kept = ev.root_vec();
    kept.extend(values);
    let Some(realise) = Realise::of(ev, context)? else {
        return send(ev, pos, request, move |ev, response| {
            R::resume(response, ev, [kept[0], kept[1], kept[2]])
        });
    };
    send(ev, pos, realise, move |ev, rewrites| {
        let values = move || [kept[0], kept[1], kept[2]];
        let request =
            if rewrites.is_empty() { request } else { decode(ev, values(), &rewrites)?.0 };
        send(ev, pos, request, move |ev, response| R::resume(response, ev, values()))
    })
}

/// Has a request handled, in sight of the layers, and goes on with `then`. That may be much later,
/// so it must hold no values that are not rooted.
pub(super) fn send<R: Request>(
    ev: &Evaluator,
    pos: Pos,
    request: R,
    then: impl FnOnce(&Evaluator, R::Response) -> Result<Action> + 'static,
) -> Result<Action> {
    let services = Services::of(ev);
    services.resources.recorder.spoil("it performed an effect");
    if R::MAKES_DRAFTS {
        World::of(ev).runtime.catch_signals(ev)?;
    }
    let watched = (!services.layers.is_empty()).then(|| {
        let call = Call {
            name: R::NAME,
            place: ev.locate(pos),
            pos,
            fiber: World::of(ev).runtime.fiber().unwrap_or_default(),
            started: Instant::now(),
            needs: request.needs(),
            may_replace_us: R::MAY_REPLACE_US,
        };
        Watched::begin(ev, services.layers.clone(), call, &request)
    });
    let watched = watched.transpose()?;
    let answer = watched.as_ref().and_then(|watched| watched.answer(ev));
    let end = move |ev: &Evaluator, response: Result<R::Response>| {
        watched.into_iter().for_each(|watched| watched.end(&response));
        then(ev, response?)
    };
    match answer {
        Some(Answer::Now(response)) => return end(ev, response.and_then(typed::<R>)),
        Some(Answer::OnCue(response)) => {
            return Ok(Action::Park(Box::new(|ev| end(ev, response().and_then(typed::<R>)))));
        }
        None => {}
    }
    match request.handle(services) {
        Ok(Reply::Now(response)) => end(ev, Ok(response)),
        reply => await_reply(ev, reply, Box::new(end)),
    }
}

fn typed<R: Request>(response: serde_json::Value) -> Result<R::Response> {
    serde_json::from_value(response).map_err(|error| {
        Error::other(format!(
            "the recording has a response that '{}' cannot give: {error}",
            R::NAME
        ))
    })
}

type End<T> = Box<dyn FnOnce(&Evaluator, Result<T>) -> Result<Action>>;

fn await_reply<T: 'static>(ev: &Evaluator, reply: Result<Reply<T>>, end: End<T>) -> Result<Action> {
    let go_on = |end| {
        move |ev: &Evaluator, then: Result<Then<T>>| {
            await_reply(ev, then.and_then(|then| then(Services::of(ev))), end)
        }
    };
    Ok(match reply {
        Err(error) => return end(ev, Err(error)),
        Ok(Reply::Now(response)) => return end(ev, Ok(response)),
        Ok(Reply::After(delay, response)) => {
            Action::Delay(delay, Box::new(|ev| end(ev, Ok(response))))
        }
        Ok(Reply::Later(work)) => background(|cancel| Ok(work(cancel)), go_on(end)),
        Ok(Reply::Detached(work)) => Job::new(|| work(&Cancel::default()), go_on(end)).into(),
    })
}
