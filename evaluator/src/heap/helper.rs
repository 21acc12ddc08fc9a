//! Uses another processor, if one is left, for work that the evaluator could do by itself.
//!
//! Each job gets a thread that ends with it. So a small program starts none, and one that has
//! stopped evaluating is soon left with a single thread, which entering a namespace requires.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use super::mapping::HUGE_PAGE;

/// With so many jobs unfinished, the other processors are evidently busy.
const MAX_JOBS: usize = 2;
const STACK_SIZE: usize = 256 << 10;
const PAGE: usize = 4 << 10;

/// How many heaps there are that have grown enough to want help. Each is taken to keep a processor busy.
static CLIENTS: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(super) struct Helper {
    /// Counted when this heap joins the [`CLIENTS`].
    processors: OnceCell<usize>,
    jobs: RefCell<Vec<JoinHandle<()>>>,
    /// Memory beyond the heap's end that a job is to touch, unless that is taken back first.
    untouched: Arc<Mutex<Range<usize>>>,
}

impl Helper {
    /// Whether a job would be started now.
    pub fn is_available(&self) -> bool {
        let processors = self.processors.get_or_init(|| {
            CLIENTS.fetch_add(1, Relaxed);
            thread::available_parallelism().map_or(1, usize::from)
        });
        let mut jobs = self.jobs.borrow_mut();
        jobs.retain(|job| !job.is_finished());
        jobs.len() < MAX_JOBS && CLIENTS.load(Relaxed) < *processors
    }

    /// Starts a job, or else says that it has not.
    pub fn start(&self, job: impl FnOnce() + Send + 'static) -> bool {
        let thread = thread::Builder::new().name("collector".into()).stack_size(STACK_SIZE);
        self.is_available() && thread.spawn(job).map(|job| self.jobs.borrow_mut().push(job)).is_ok()
    }

    /// Has the system clear the next huge page of a heap whose end moves from `old` to `new`.
    ///
    /// # Safety
    ///
    /// The addresses from `new` to `limit` are mapped while this lives, and none is used until a
    /// later call has moved the end beyond it.
    pub unsafe fn clear_ahead(&self, old: usize, new: usize, limit: usize) {
        let next = new.next_multiple_of(HUGE_PAGE);
        if next == old.next_multiple_of(HUGE_PAGE) {
            return;
        }
        let pages = next..limit.min(next + HUGE_PAGE);
        *self.untouched.lock().unwrap_or_else(PoisonError::into_inner) = pages;
        let untouched = self.untouched.clone();
        self.start(move || {
            let mut pages = untouched.lock().unwrap_or_else(PoisonError::into_inner);
            for page in std::mem::take(&mut *pages).step_by(PAGE) {
                // SAFETY: the heap takes this lock before it grows into these pages.
                unsafe { (page as *mut u8).write_volatile(0) };
            }
        });
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        CLIENTS.fetch_sub(self.processors.get().is_some().into(), Relaxed);
        self.jobs.take().into_iter().for_each(|job| _ = job.join());
    }
}
