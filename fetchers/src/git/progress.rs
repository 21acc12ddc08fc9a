//! Passes the count of received bytes out of gix, and cancellation into it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gix::progress::{Id, MessageLevel, Step, StepShared, Unit};

use crate::progress::Progress;

/// gix's name for the task that reads the pack.
const READ_PACK_BYTES: Id = *b"BWRB";

#[derive(Clone)]
pub(super) struct Relay {
    id: Id,
    shared: Arc<(Mutex<Progress>, AtomicBool)>,
}

impl Relay {
    pub fn new(progress: Progress) -> Self {
        Self { id: gix::progress::UNKNOWN, shared: Arc::new((progress.into(), false.into())) }
    }

    pub fn interrupted(&self) -> &AtomicBool {
        &self.shared.1
    }
}

impl gix::Count for Relay {
    fn inc_by(&self, step: Step) {
        let bytes = if self.id == READ_PACK_BYTES { step as u64 } else { 0 };
        if self.shared.0.lock().is_ok_and(|mut progress| progress.advance(bytes).is_err()) {
            self.interrupted().store(true, Ordering::Relaxed);
        }
    }

    fn set(&self, _: Step) {}

    fn step(&self) -> Step {
        0
    }

    fn counter(&self) -> StepShared {
        StepShared::default()
    }
}

impl gix::Progress for Relay {
    fn init(&mut self, _: Option<Step>, _: Option<Unit>) {}

    fn set_name(&mut self, _: String) {}

    fn name(&self) -> Option<String> {
        None
    }

    fn id(&self) -> Id {
        self.id
    }

    fn message(&self, _: MessageLevel, _: String) {}
}

impl gix::NestedProgress for Relay {
    type SubProgress = Self;

    fn add_child(&mut self, name: impl Into<String>) -> Self {
        self.add_child_with_id(name, gix::progress::UNKNOWN)
    }

    fn add_child_with_id(&mut self, _: impl Into<String>, id: Id) -> Self {
        Self { id, ..self.clone() }
    }
}
