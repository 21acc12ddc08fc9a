//! Interrupts evaluation when a deadline has passed, so that `timeout` ends pure computation too.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use nix_exec_evaluator::Interrupter;

/// An interrupt is dropped if another fiber is running then, so it is repeated this often.
const REPEAT: Duration = Duration::from_millis(20);

/// Its thread ends when it is dropped.
pub(crate) struct Watchdog(Sender<(Instant, isize)>);

impl Watchdog {
    pub fn start(interrupter: Interrupter) -> std::io::Result<Self> {
        let (sender, changes) = channel();
        std::thread::Builder::new().name("watchdog".into()).spawn(move || {
            let mut deadlines = BTreeMap::<Instant, isize>::new();
            loop {
                let left =
                    deadlines.keys().next().map(|next| next.checked_duration_since(Instant::now()));
                if left == Some(None) {
                    interrupter.interrupt();
                }
                match changes
                    .recv_timeout(left.map_or(Duration::MAX, |left| left.unwrap_or(REPEAT)))
                {
                    Ok((deadline, change)) => match deadlines.entry(deadline) {
                        Entry::Occupied(count) if count.get() + change == 0 => _ = count.remove(),
                        count => *count.or_default() += change,
                    },
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        })?;
        Ok(Self(sender))
    }

    pub fn add(&self, deadline: Instant) {
        _ = self.0.send((deadline, 1));
    }

    pub fn remove(&self, deadline: Instant) {
        _ = self.0.send((deadline, -1));
    }
}
