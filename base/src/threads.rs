//! Doing one thing to many items at once.

use std::collections::VecDeque;
use std::iter;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ScopedJoinHandle};

use crate::{Context, Result};

/// Locks `mutex`. A panic elsewhere is reported where it happened, not again here.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many threads can run at once.
pub fn processors() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Waits for a thread, passing on its panic.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The results of `work` in the order of `items`, on at most `limit` threads, this one among
/// them. After a failure no further item is started.
pub fn try_map<T: Sync, U: Send>(
    items: &[T],
    limit: usize,
    work: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    let next = AtomicUsize::new(0);
    let worker = || {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(index) else { return done };
            done.push((
                index,
                work(item).inspect_err(|_| next.store(items.len(), Ordering::Relaxed)),
            ));
        }
    };
    let mut done = thread::scope(|scope| {
        // With fewer threads than asked for, the work merely takes longer.
        let others: Vec<_> = (1..limit.min(items.len()))
            .map_while(|_| thread::Builder::new().spawn_scoped(scope, worker).ok())
            .collect();
        let mut done = worker();
        done.extend(others.into_iter().flat_map(join));
        done
    });
    done.sort_unstable_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, result)| result).collect()
}

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs on as many threads as there is work for, up to a limit. Dropping it drops the jobs
/// that have not begun, and does not wait for the others.
pub struct Workers {
    limit: usize,
    queue: Arc<Mutex<Queue>>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
}

impl Workers {
    /// No thread is started until there is a job.
    pub fn new(limit: usize) -> Self {
        Self { limit, queue: Arc::default() }
    }

    /// Queues `job`. It fails only if there is no thread and none can be started.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        let mut queue = lock(&self.queue);
        queue.jobs.push_back(Box::new(job));
        if queue.threads < self.limit {
            let shared = self.queue.clone();
            let next = move || {
                let mut queue = lock(&shared);
                let job = queue.jobs.pop_front();
                queue.threads -= usize::from(job.is_none());
                job
            };
            match thread::Builder::new().spawn(move || iter::from_fn(next).for_each(|job| job())) {
                Ok(_) => queue.threads += 1,
                Err(error) if queue.threads == 0 => {
                    return Err(error).context(|| "starting a thread");
                }
                Err(_) => {}
            }
        }
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.queue).jobs.clear();
    }
}
