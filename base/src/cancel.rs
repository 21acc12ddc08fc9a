//! Stopping long operations from another thread.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use crate::{Error, ErrorKind, Result, lock};

/// A cancellation token: any thread may cancel it, once. Its clones share it.
#[derive(Clone, Default)]
pub struct Cancel(Arc<State>);

#[derive(Default)]
struct State {
    cancelled: AtomicBool,
    wakers: Mutex<Wakers>,
}

#[derive(Default)]
struct Wakers {
    next: u64,
    waiting: BTreeMap<u64, Box<dyn FnOnce() + Send>>,
}

/// Keeps a waker registered. Once it is dropped, the waker is not running and never will.
#[must_use = "dropping it unregisters the waker"]
pub struct CancelWaker(Cancel, u64);

impl std::fmt::Debug for Cancel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Cancel").field(&self.is_cancelled()).finish()
    }
}

impl Cancel {
    /// Cancels, and runs the wakers.
    pub fn cancel(&self) {
        let mut wakers = lock(&self.0.wakers);
        self.0.cancelled.store(true, Ordering::SeqCst);
        std::mem::take(&mut wakers.waiting).into_values().for_each(|wake| wake());
    }

    /// Whether it is cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.0.cancelled.load(Ordering::SeqCst)
    }

    /// Fails with [`ErrorKind::Cancelled`] once it is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() {
            Err(Error::with_kind(ErrorKind::Cancelled, "interrupted"))
        } else {
            Ok(())
        }
    }

    /// Calls `wake` when it is cancelled, or now if it is. It should unblock somebody (close a
    /// socket, end a process), be quick, and not register or drop wakers of this token.
    pub fn on_cancel(&self, wake: impl FnOnce() + Send + 'static) -> CancelWaker {
        let mut wakers = lock(&self.0.wakers);
        wakers.next += 1;
        let id = wakers.next;
        if self.is_cancelled() {
            wake();
        } else {
            wakers.waiting.insert(id, Box::new(wake));
        }
        CancelWaker(self.clone(), id)
    }

    /// Sleeps, unless cancelled first.
    pub fn sleep(&self, duration: Duration) -> Result<()> {
        let (sender, receiver) = mpsc::channel::<()>();
        let _waker = self.on_cancel(|| drop(sender));
        let _ = receiver.recv_timeout(duration);
        self.check()
    }
}

impl Drop for CancelWaker {
    fn drop(&mut self) {
        lock(&self.0.0.wakers).waiting.remove(&self.1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_registered_wakers_run() {
        let cancel = Cancel::default();
        let (sender, woken) = mpsc::channel();
        let waker = |name: &'static str| {
            let sender = sender.clone();
            cancel.on_cancel(move || sender.send(name).unwrap())
        };
        let _early = waker("early");
        drop(waker("dropped"));
        cancel.cancel();
        let _late = waker("late");
        assert_eq!(woken.try_iter().collect::<Vec<_>>(), ["early", "late"]);
        assert_eq!(
            cancel.sleep(Duration::from_secs(600)).unwrap_err().kind(),
            ErrorKind::Cancelled
        );
    }
}
