//! Shares the terminal with a command, and decides whose Ctrl-C is.

use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use nix_exec_io_monad::{Foreground, ending_signal, interrupt_script};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal};

use super::kill::Process;

/// A command that has run for less than this, and has no handler, cannot have handled Ctrl-C.
const SHORT_LIFE: Duration = Duration::from_millis(10);
/// Our own handler may run this much later than a command dies of the same key.
const HANDLER_DELAY: Duration = Duration::from_millis(50);

static CONTROLLING_TERMINAL: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open("/dev/tty", flags, Mode::empty()).ok()
});

pub(super) fn controlling_terminal() -> Option<&'static OwnedFd> {
    CONTROLLING_TERMINAL.as_ref()
}

pub(super) fn has_controlling_terminal() -> bool {
    CONTROLLING_TERMINAL.is_some()
}

/// A command's claim to Ctrl-C.
pub(super) struct KeyClaim {
    foreground: Foreground,
    started: Instant,
    /// A stage has been seen to catch or ignore SIGINT after the key was pressed.
    is_handled: bool,
}

impl KeyClaim {
    pub fn new() -> Self {
        Self { foreground: Foreground::enter(), started: Instant::now(), is_handled: false }
    }

    /// Looks at a stage that has not been waited for yet.
    pub fn observe(&mut self, stage: Pid) {
        if self.foreground.saw_interrupt() && self.started.elapsed() < SHORT_LIFE {
            self.is_handled |= Process::has_arranged_for(stage, Signal::INT);
        }
    }

    /// Passes Ctrl-C on to the script unless the command has handled it, and tells whether the key
    /// was pressed at all.
    pub fn settle(self, statuses: &[ExitStatus]) -> bool {
        let has_died = statuses.iter().any(|status| status.signal() == Some(Signal::INT.as_raw()));
        let is_unheard = || !self.foreground.saw_interrupt() && ending_signal().is_none();
        let deadline = Instant::now() + HANDLER_DELAY;
        while has_died && is_unheard() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        // In a loop of quick commands, the key often comes when one is already on its way out.
        let has_missed_it = !self.is_handled && self.started.elapsed() < SHORT_LIFE;
        let was_pressed = self.foreground.saw_interrupt();
        if was_pressed && (has_died || has_missed_it) {
            interrupt_script();
        }
        was_pressed
    }
}
