//! Samples the calls under way, and writes each sample as a line that flame graph tools read: its
//! frames from the outermost on, with `;` between them, then a space and its weight.
//!
//! Code is [compiled](crate::compile) to report to a profiler only if there is one.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use rustc_hash::FxHashMap;

use crate::{Evaluator, Pos, Result, Value};

/// What a profile weighs.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub enum Measure {
    /// Time, in periods of this length; or, if that is zero, in microseconds at every step.
    Time(Duration),
    /// Bytes of the heap, with the kind of object as the last frame.
    Allocations,
}

/// How many bytes are allocated between two samples.
const BYTES_PER_SAMPLE: u64 = 256 << 10;

/// Something that is under way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Activity {
    Function(Pos),
    /// Shown only when it is the innermost.
    Thunk(Pos),
    Builtin(&'static str),
}

type Sink = Box<dyn FnMut(&[u8])>;

pub(crate) struct Profiler {
    measure: Measure,
    started: Instant,
    /// How much of the measure the samples so far account for.
    sampled: u64,
    stack: Vec<Activity>,
    labels: FxHashMap<Activity, String>,
    sink: Sink,
}

impl Evaluator {
    /// Starts a profile, whose lines go to `sink`. Code that has run already is not in it.
    #[doc(hidden)]
    pub fn profile(&self, measure: Measure, sink: impl FnMut(&[u8]) + 'static) {
        let (sampled, stack, labels) = Default::default();
        let (started, sink) = (Instant::now(), Box::new(sink));
        let profiler = Profiler { measure, started, sampled, stack, labels, sink };
        self.profiler.get_or_init(|| Box::new(RefCell::new(profiler)));
    }

    #[inline(always)]
    pub(crate) fn is_profiled(&self) -> bool {
        self.profiler.get().is_some()
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn profiled(
        &self,
        activity: Activity,
        work: &dyn Fn() -> Result<Value>,
    ) -> Result<Value> {
        let Some(profiler) = self.profiler.get() else { return work() };
        profiler.borrow_mut().sample(self).push(activity);
        let result = work();
        profiler.borrow_mut().sample(self).pop();
        result
    }
}

impl Profiler {
    /// Writes a sample if one is due, and gives the stack, which may then be changed.
    fn sample(&mut self, ev: &Evaluator) -> &mut Vec<Activity> {
        let (total, period, unit) = match self.measure {
            Measure::Time(period) => {
                (self.started.elapsed().as_micros() as u64, (period.as_micros() as u64).max(1), 1)
            }
            Measure::Allocations => (ev.heap.allocated().0, BYTES_PER_SAMPLE, BYTES_PER_SAMPLE),
        };
        let periods = (total - self.sampled) / period;
        self.sampled += periods * period;
        if periods > 0 && !self.stack.is_empty() {
            let writing = Instant::now();
            self.write(ev, periods * unit);
            self.started += writing.elapsed();
        }
        &mut self.stack
    }

    fn write(&mut self, ev: &Evaluator, weight: u64) {
        let mut line = String::new();
        for (depth, &activity) in (1..).zip(&self.stack) {
            if depth == self.stack.len() || !matches!(activity, Activity::Thunk(_)) {
                line += self.labels.entry(activity).or_insert_with(|| activity.label(ev));
                line.push(';');
            }
        }
        match self.measure {
            Measure::Allocations => line += ev.heap.allocated().1.describe(),
            Measure::Time(_) => _ = line.pop(),
        }
        (self.sink)(format!("{line} {weight}\n").as_bytes());
    }
}

impl Activity {
    fn label(self, ev: &Evaluator) -> String {
        let (pos, name) = match self {
            Self::Builtin(name) => return format!("primop {name}"),
            Self::Thunk(pos) => (pos, Some("«thunk»".as_bytes())),
            Self::Function(pos) => (pos, ev.file_of(pos).and_then(|file| file.function_name(pos))),
        };
        let place = ev.locate(pos).map(|at| at.to_string()).unwrap_or_default();
        let name = name.map(|name| format!(":{}", name.as_bstr())).unwrap_or_default();
        (place + &name).replace([';', '\n', '\r'], "?")
    }
}
