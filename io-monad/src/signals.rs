//! Turns the signals that ask a program to end into a cancellation.
//!
//! The terminal sends Ctrl-C to the script and to its commands alike. While a command is in the
//! [`Foreground`], the handler only counts the key, as a shell does. Whoever waits for that command
//! calls [`interrupt_script`] if it dies of the key.
#![expect(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU64, AtomicUsize};
use std::time::Duration;

use nix_exec_evaluator::Interrupter;
use rustix::time::{ClockId, clock_gettime};

use crate::runtime::Alarm;

/// `timeout(1)` and terminals may send one request twice. A signal that comes this long after the
/// first is meant: it ends the program without waiting for the clean-up.
const PATIENCE: Duration = Duration::from_secs(2);

/// Null, or a leaked box: a handler may still be using one that has been replaced.
static LISTENER: AtomicPtr<(Interrupter, Alarm)> = AtomicPtr::new(std::ptr::null_mut());
static RECEIVED: AtomicI32 = AtomicI32::new(0);
/// When the first signal came, in milliseconds of the monotonic clock.
static RECEIVED_AT: AtomicU64 = AtomicU64::new(u64::MAX);
static WAS_TYPED: AtomicBool = AtomicBool::new(false);

static FOREGROUND_COMMANDS: AtomicUsize = AtomicUsize::new(0);
/// How often Ctrl-C has been left to a command.
static KEY_PRESSES: AtomicU64 = AtomicU64::new(0);

/// The signal that has asked the program to end.
#[derive(Clone, Copy)]
pub struct EndingSignal {
    /// Its number.
    pub number: i32,
    /// Whether it is a Ctrl-C, which every process in the terminal's foreground has had too.
    pub was_typed: bool,
    /// How long ago it came.
    pub age: Duration,
}

/// Returns the signal that has asked the program to end, if one has.
pub fn ending_signal() -> Option<EndingSignal> {
    let number = received()?;
    let age = Duration::from_millis(now().saturating_sub(RECEIVED_AT.load(SeqCst)));
    Some(EndingSignal { number, was_typed: WAS_TYPED.load(SeqCst), age })
}

pub(crate) fn received() -> Option<i32> {
    Some(RECEIVED.load(SeqCst)).filter(|&signal| signal != 0)
}

/// Leaves Ctrl-C and Ctrl-\ to a command that has the terminal, until it is dropped.
pub struct Foreground {
    presses_before: u64,
}

impl Foreground {
    /// Is called just before the command starts.
    pub fn enter() -> Self {
        let presses_before = KEY_PRESSES.load(SeqCst);
        FOREGROUND_COMMANDS.fetch_add(1, SeqCst);
        Self { presses_before }
    }

    /// Whether Ctrl-C has been pressed since the command started.
    pub fn saw_interrupt(&self) -> bool {
        KEY_PRESSES.load(SeqCst) != self.presses_before
    }
}

impl Drop for Foreground {
    fn drop(&mut self) {
        FOREGROUND_COMMANDS.fetch_sub(1, SeqCst);
    }
}

/// Gives the script a Ctrl-C that was first left to a command.
pub fn interrupt_script() {
    accept(libc::SIGINT, true);
}

/// From now on signals go to this listener, and no more to an earlier one.
pub(crate) fn catch(interrupter: Interrupter, alarm: Alarm) {
    LISTENER.store(Box::into_raw(Box::new((interrupter, alarm))), SeqCst);
    set_handler(handle as *const () as usize);
}

/// Undoes [`catch`], and gives the signal that has come meanwhile.
pub(crate) fn release() -> Option<i32> {
    set_handler(libc::SIG_DFL);
    RECEIVED_AT.store(u64::MAX, SeqCst);
    Some(RECEIVED.swap(0, SeqCst)).filter(|&signal| signal != 0)
}

fn set_handler(handler: libc::sighandler_t) {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT] {
        // SAFETY: a zeroed `sigaction` is valid, and the handler does only what a handler may.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            // `nohup` and a shell's `&` ask for a signal to be ignored.
            if action.sa_sigaction != libc::SIG_IGN {
                action.sa_sigaction = handler;
                action.sa_flags = libc::SA_SIGINFO;
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
    }
}

extern "C" fn handle(signal: i32, information: &libc::siginfo_t, _context: *mut libc::c_void) {
    let was_typed = signal != libc::SIGHUP && information.si_code == libc::SI_KERNEL;
    if was_typed && received().is_none() && FOREGROUND_COMMANDS.load(SeqCst) > 0 {
        KEY_PRESSES.fetch_add(u64::from(signal == libc::SIGINT), SeqCst);
        return;
    }
    if signal == libc::SIGQUIT || ending_signal().is_some_and(|first| first.age >= PATIENCE) {
        die_of(signal);
    }
    accept(signal, was_typed);
}

/// Cancels what runs. It is safe in a signal handler.
fn accept(signal: i32, was_typed: bool) {
    if received().is_none() {
        RECEIVED_AT.store(now(), SeqCst);
        WAS_TYPED.store(was_typed, SeqCst);
        _ = RECEIVED.compare_exchange(0, signal, SeqCst, SeqCst);
    }
    // SAFETY: a listener is never changed or freed.
    if let Some((interrupter, alarm)) = unsafe { LISTENER.load(SeqCst).as_ref() } {
        interrupter.interrupt();
        alarm.ring();
    }
}

fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Undoes a parent's request to ignore SIGCHLD, under which the kernel discards the exit status of
/// every command.
pub fn keep_exit_statuses() {
    // SAFETY: it sets no handler.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// Ends the process as this signal does when nothing handles it.
pub fn die_of(signal: i32) -> ! {
    // SAFETY: these calls take only a valid set and numbers, and may be made in a handler.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, signal);
        libc::signal(signal, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, std::ptr::null_mut());
        libc::raise(signal);
        // The first process of a container ignores it even so.
        libc::_exit(128 + signal)
    }
}
