//! What sees each effect's request and response. No effect knows of any layer.

use std::rc::Rc;
use std::time::Instant;

use nix_exec_evaluator::{Error, ErrorKind, Evaluator, Location, Pos, Result, Value};
use serde::Serialize;
use serde_json::Value as Json;

use super::permission::Need;

/// One run of one effect.
pub(crate) struct Call {
    pub name: &'static str,
    /// Where the script made it.
    pub place: Option<Location>,
    pub pos: Pos,
    /// The name of its fiber, if they have names.
    pub fiber: Rc<str>,
    pub started: Instant,
    pub needs: Vec<Need>,
    /// If it succeeds, this process may be gone before any layer hears of that.
    pub may_replace_us: bool,
}

/// A response that no handler has made.
pub(crate) enum Answer {
    Now(Result<Json>),
    /// When the runtime's conductor says.
    OnCue(Box<dyn FnOnce() -> Result<Json>>),
}

pub(crate) trait Layer {
    /// Called before the handler. If it fails, the effect does and is not performed.
    fn before(&self, _: &Evaluator, _: &Call, _request: &Json) -> Result<()> {
        Ok(())
    }

    /// Answers in the handler's place.
    fn answer(self: Rc<Self>, _: &Evaluator, _: &Call, _request: &Json) -> Option<Answer> {
        None
    }

    /// Makes the call to a plugin's function, which works on values and so is no request.
    fn plugin(&self, _: &Evaluator, call: &mut dyn FnMut() -> Result<Value>) -> Result<Value> {
        call()
    }

    /// Called when all is over, with the error that ended it. Its own takes the place of that.
    fn finish(&self, _: Option<&Error>) -> Result<()> {
        Ok(())
    }

    /// Called once for each call that was begun, even if it is cancelled.
    fn after(&self, _: &Call, _request: &Json, _response: Result<&Json, &Error>) {}
}

/// A call that the layers have yet to hear the end of.
pub(super) struct Watched {
    /// Emptied once they have.
    layers: Rc<[Rc<dyn Layer>]>,
    call: Call,
    request: Json,
}

impl Watched {
    pub fn begin(
        ev: &Evaluator,
        layers: Rc<[Rc<dyn Layer>]>,
        call: Call,
        request: &impl Serialize,
    ) -> Result<Self> {
        let mut this = Self { layers, call, request: to_json(request) };
        let admitted =
            this.layers.iter().try_for_each(|it| it.before(ev, &this.call, &this.request));
        admitted.inspect_err(|error| this.tell(Err(error))).and(Ok(this))
    }

    pub fn answer(&self, ev: &Evaluator) -> Option<Answer> {
        self.layers.iter().find_map(|it| it.clone().answer(ev, &self.call, &self.request))
    }

    pub fn end(mut self, response: &Result<impl Serialize>) {
        match response {
            Ok(response) => self.tell(Ok(&to_json(response))),
            Err(error) => self.tell(Err(error)),
        }
    }

    fn tell(&mut self, response: Result<&Json, &Error>) {
        for layer in std::mem::take(&mut self.layers).iter().rev() {
            layer.after(&self.call, &self.request, response);
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.tell(Err(&Error::new(ErrorKind::Interrupted, "interrupted")));
    }
}

pub(super) fn to_json(data: &impl Serialize) -> Json {
    serde_json::to_value(data).expect("the keys of requests and responses are strings")
}
