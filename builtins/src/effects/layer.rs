//! What sees each effect's request and response. No effect knows of any layer.

use std::rc::Rc;
use std::time::Instant;

use nix_exec_evaluator::{Error, ErrorKind, Evaluator, Location, Result};
use serde::Serialize;
use serde_json::Value as Json;

use super::permission::Need;

/// One run of one effect.
pub(crate) struct Call {
    pub name: &'static str,
    /// Where the script made it.
    pub place: Option<Location>,
    pub started: Instant,
    pub needs: Vec<Need>,
    /// If it succeeds, this process may be gone before any layer hears of that.
    pub may_replace_us: bool,
}

pub(crate) trait Layer {
    /// Called before the handler. If it fails, the effect does and is not performed.
    fn before(&self, _: &Evaluator, _: &Call, _request: &Json) -> Result<()> {
        Ok(())
    }

    /// Called once for each call that was begun, even if it is cancelled.
    fn after(&self, _: &Call, _request: &Json, _response: Result<&Json, &Error>) {}
}

/// A call that the layers have yet to hear the end of.
pub(super) struct Watched {
    /// Emptied once they have.
    layers: Rc<[Box<dyn Layer>]>,
    call: Call,
    request: Json,
}

impl Watched {
    pub fn begin(
        ev: &Evaluator,
        layers: Rc<[Box<dyn Layer>]>,
        call: Call,
        request: &impl Serialize,
    ) -> Result<Self> {
        let mut this = Self { layers, call, request: to_json(request) };
        let admitted =
            this.layers.iter().try_for_each(|it| it.before(ev, &this.call, &this.request));
        admitted.inspect_err(|error| this.tell(Err(error))).and(Ok(this))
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

fn to_json(data: &impl Serialize) -> Json {
    serde_json::to_value(data).expect("the keys of requests and responses are strings")
}
