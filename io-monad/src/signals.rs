//! Turns the signals that ask a program to end into a cancellation.
#![expect(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicPtr};

use nix_exec_evaluator::Interrupter;
use rustix::time::{ClockId, clock_gettime};

use crate::runtime::Alarm;

/// `timeout(1)` and terminals may send one request twice. A signal that comes this many seconds
/// after the first is meant: it ends the program without waiting for the clean-up.
const PATIENCE: i64 = 2;

/// Null, or a leaked box: a handler may still be using one that has been replaced.
static LISTENER: AtomicPtr<(Interrupter, Alarm)> = AtomicPtr::new(std::ptr::null_mut());
static RECEIVED: AtomicI32 = AtomicI32::new(0);
static RECEIVED_AT: AtomicI64 = AtomicI64::new(i64::MAX);

pub(crate) fn received() -> Option<i32> {
    Some(RECEIVED.load(SeqCst)).filter(|&signal| signal != 0)
}

/// From now on signals go to this listener, and no more to an earlier one.
pub(crate) fn catch(interrupter: Interrupter, alarm: Alarm) {
    LISTENER.store(Box::into_raw(Box::new((interrupter, alarm))), SeqCst);
    set_handler(handle as extern "C" fn(i32) as usize);
}

/// Undoes [`catch`], and gives the signal that has come meanwhile.
pub(crate) fn release() -> Option<i32> {
    set_handler(libc::SIG_DFL);
    RECEIVED_AT.store(i64::MAX, SeqCst);
    Some(RECEIVED.swap(0, SeqCst)).filter(|&signal| signal != 0)
}

fn set_handler(handler: libc::sighandler_t) {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: a zeroed `sigaction` is valid, and the handler does only what a handler may.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            // `nohup` and a shell's `&` ask for a signal to be ignored.
            if action.sa_sigaction != libc::SIG_IGN {
                action.sa_sigaction = handler;
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
    }
}

extern "C" fn handle(signal: i32) {
    let now = clock_gettime(ClockId::Monotonic).tv_sec;
    if now.saturating_sub(RECEIVED_AT.fetch_min(now, SeqCst)) >= PATIENCE {
        die_of(signal);
    }
    _ = RECEIVED.compare_exchange(0, signal, SeqCst, SeqCst);
    // SAFETY: a listener is never changed or freed.
    if let Some((interrupter, alarm)) = unsafe { LISTENER.load(SeqCst).as_ref() } {
        interrupter.interrupt();
        alarm.ring();
    }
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
