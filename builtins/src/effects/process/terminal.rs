//! Shares the terminal with a command: decides whose Ctrl-C is, and restores the terminal's modes.

use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use nix_exec_base::lock;
use nix_exec_io_monad::{Foreground, ending_signal, interrupt_script};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, getpgrp};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr};

use super::kill::Process;

/// A command that has run for less than this, and has no handler, cannot have handled Ctrl-C.
const SHORT_LIFE: Duration = Duration::from_millis(10);
/// Our own handler may run this much later than a command dies of the same key.
const HANDLER_DELAY: Duration = Duration::from_millis(50);

static CONTROLLING_TERMINAL: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open("/dev/tty", flags, Mode::empty()).ok()
});

static MODES: Mutex<SharedModes> =
    Mutex::new(SharedModes { users: 0, before: None, to_restore: None });

/// What the commands that run at the same time know of the terminal's modes.
struct SharedModes {
    /// How many commands are running, apart from those in the background.
    users: usize,
    /// The modes before the first of those started.
    before: Option<Termios>,
    /// The modes to set once the last of them has ended, since it may need its own until then.
    to_restore: Option<Termios>,
}

/// Returns the controlling terminal, if this process is in its foreground and so gets its keys.
fn our_terminal() -> Option<&'static OwnedFd> {
    CONTROLLING_TERMINAL.as_ref().filter(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))
}

pub(super) fn has_controlling_terminal() -> bool {
    CONTROLLING_TERMINAL.is_some()
}

/// Restores the terminal's modes when it is dropped, unless the command has exited by itself.
pub(super) struct SavedModes {
    modes: Option<Termios>,
    is_in_background: bool,
}

impl SavedModes {
    pub fn new(is_in_background: bool) -> Self {
        let mut shared = lock(&MODES);
        if shared.users == 0 {
            shared.before = our_terminal().and_then(|terminal| tcgetattr(terminal).ok());
        }
        shared.users += usize::from(!is_in_background);
        Self { modes: shared.before.clone(), is_in_background }
    }

    /// Leaves the modes as the command has set them, which is the whole point of `stty`.
    pub fn forget(&mut self) {
        self.modes = None;
    }
}

impl Drop for SavedModes {
    fn drop(&mut self) {
        let mut shared = lock(&MODES);
        shared.users -= usize::from(!self.is_in_background);
        shared.to_restore = shared.to_restore.take().or(self.modes.take());
        if shared.users == 0
            && let Some(modes) = shared.to_restore.take()
            && let Some(terminal) = our_terminal()
        {
            _ = tcsetattr(terminal, OptionalActions::Now, &modes);
        }
    }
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
