//! Restores the terminal after a command that was killed, without undoing what others have set.
#![expect(unsafe_code)]

use std::io::IsTerminal;
use std::os::fd::OwnedFd;
use std::sync::Mutex;
use std::time::Instant;

use nix_exec_base::lock;
use rustix::process::{getpgrp, test_kill_process_group};
use rustix::termios::{
    LocalModes, OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr, tcsetpgrp,
};

use super::kill::has_neighbour_in_pipeline;
use super::terminal::controlling_terminal;

static MODES: Mutex<SharedModes> =
    Mutex::new(SharedModes { users: 0, before: None, chosen: None, to_restore: None });

/// What the commands that run at the same time know of the terminal's modes.
struct SharedModes {
    /// How many commands are running, apart from those in the background.
    users: usize,
    /// The modes before the first of those started.
    before: Option<Termios>,
    /// The modes that a command such as `stty` has last left behind on purpose, and when.
    chosen: Option<(Instant, Termios)>,
    /// The modes to set once the last user has ended, since it may need its own until then.
    to_restore: Option<Termios>,
}

/// Restores the terminal's modes when it is dropped, unless the command has exited by itself.
pub(super) struct SavedModes {
    modes: Option<Termios>,
    saved_at: Instant,
    is_in_background: bool,
}

impl SavedModes {
    pub fn new(is_in_background: bool) -> Self {
        let mut shared = lock(&MODES);
        if shared.users == 0 {
            shared.before = current_modes();
        }
        shared.users += usize::from(!is_in_background);
        Self { modes: shared.before.clone(), saved_at: Instant::now(), is_in_background }
    }

    /// Leaves the modes as the command has set them, which is the whole point of `stty`.
    pub fn forget(&mut self) {
        let Some(before) = self.modes.take() else { return };
        let mut shared = lock(&MODES);
        // While other commands run, or one has just been killed, the change may be theirs.
        let is_alone = !self.is_in_background && shared.users == 1 && shared.to_restore.is_none();
        if is_alone && let Some(now) = current_modes().filter(|now| !are_alike(now, &before)) {
            shared.chosen = Some((Instant::now(), now));
        }
    }
}

impl Drop for SavedModes {
    fn drop(&mut self) {
        let mut shared = lock(&MODES);
        shared.users -= usize::from(!self.is_in_background);
        if let Some(saved) = self.modes.take() {
            let chosen = shared.chosen.clone().filter(|(time, _)| *time > self.saved_at);
            shared.to_restore.get_or_insert(chosen.map_or(saved, |(_, modes)| modes));
        }
        if shared.users == 0
            && let Some(modes) = shared.to_restore.take()
            && let Some(terminal) = controlling_terminal()
        {
            take_back(terminal);
            if current_modes().is_some_and(|now| !are_alike(&now, &modes)) && !is_pagers(&modes) {
                _ = tcsetattr(terminal, OptionalActions::Now, &modes);
            }
        }
    }
}

/// Returns the terminal's modes, if this process is in its foreground.
fn current_modes() -> Option<Termios> {
    tcgetattr(controlling_terminal().filter(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))?).ok()
}

fn are_alike(left: &Termios, right: &Termios) -> bool {
    left.input_modes == right.input_modes
        && left.output_modes == right.output_modes
        && left.control_modes == right.control_modes
        && left.local_modes == right.local_modes
}

/// Whether the script's output may go to a pager that had set the `saved` modes, or has set others.
fn is_pagers(saved: &Termios) -> bool {
    !std::io::stdout().is_terminal()
        && (!saved.local_modes.contains(LocalModes::ICANON) || has_neighbour_in_pipeline())
}

/// Returns to the foreground if an interactive shell has taken that and has died there.
fn take_back(terminal: &OwnedFd) {
    let is_orphaned = |group| test_kill_process_group(group) == Err(rustix::io::Errno::SRCH);
    if !tcgetpgrp(terminal).is_ok_and(is_orphaned) {
        return;
    }
    // SAFETY: these calls take only valid sets. Without the mask, the kernel would stop us.
    unsafe {
        let mut blocked = std::mem::zeroed();
        let mut previous = std::mem::zeroed();
        libc::sigemptyset(&mut blocked);
        libc::sigaddset(&mut blocked, libc::SIGTTOU);
        libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, &mut previous);
        _ = tcsetpgrp(terminal, getpgrp());
        libc::pthread_sigmask(libc::SIG_SETMASK, &previous, std::ptr::null_mut());
    }
}
