//! Starting a builder, and ending it.
#![allow(unsafe_code)]

use std::ffi::{CString, OsStr, c_char, c_int, c_uint, c_void};
use std::fs::File;
use std::io::{self, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::ptr;

use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, WaitOptions};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use super::steps::{Step, c_string, last_errno};
use super::{filter, supervisor};
use nix_exec_base::{Context, Error, Result};

const STACK_SIZE: usize = 128 * 1024;

/// A builder's command line and environment.
pub(crate) struct Program {
    path: CString,
    argv: Vec<CString>,
    env: Vec<CString>,
    personality: c_int,
    filter: Option<Vec<libc::sock_filter>>,
}

impl Program {
    /// `env` holds `NAME=VALUE`. With `narrow`, a 64-bit kernel poses as a 32-bit one.
    pub fn new(path: &[u8], args: &[Vec<u8>], env: &[Vec<u8>], narrow: bool) -> Result<Self> {
        const LINUX32: c_int = 8;
        let convert = |text: &[u8]| c_string(OsStr::from_bytes(text));
        let name = path.rsplit(|&byte| byte == b'/').next();
        Ok(Self {
            path: convert(path)?,
            argv: name
                .into_iter()
                .chain(args.iter().map(Vec::as_slice))
                .map(convert)
                .collect::<Result<_>>()?,
            env: env.iter().map(|entry| convert(entry)).collect::<Result<_>>()?,
            personality: libc::ADDR_NO_RANDOMIZE | if narrow { LINUX32 } else { 0 },
            filter: None,
        })
    }

    /// Whether to refuse it the system calls that Nix refuses.
    pub fn filtered(self, is_filtered: bool) -> Self {
        Self { filter: is_filtered.then(filter::program), ..self }
    }

    /// Starts it in `folder` without a sandbox. `locks` stay held until all it started has ended.
    pub fn start_on_host(&self, folder: &Path, locks: &[RawFd]) -> Result<(Child, File)> {
        let mut locks = locks.to_vec();
        locks.sort_unstable();
        start(Some(self), &[Step::Enter(c_string(folder)?)], Signal::TERM, |launch| {
            supervisor::fork(&locks, || launch.run())
        })
    }
}

/// Runs `steps` and then `program`, if any, as the first process of new `namespaces`.
/// When that process ends, the kernel ends all the others.
pub(super) fn start_in(
    namespaces: c_int,
    steps: &[Step],
    program: Option<&Program>,
) -> Result<(Child, File)> {
    extern "C" fn entry(launch: *mut c_void) -> c_int {
        // SAFETY: this is the `Launch` passed below, and its owner sleeps until we exec or exit.
        unsafe { &*launch.cast::<Launch<'_>>() }.run()
    }
    start(program, steps, Signal::KILL, |launch| {
        let mut stack = Box::<[u128]>::new_uninit_slice(STACK_SIZE / size_of::<u128>());
        // Sharing memory spares copying the page tables of the evaluator's heap.
        let flags = namespaces | libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // SAFETY: the child has a stack of its own, writes no other memory but this thread's
        // `errno`, and runs no signal handler. This thread sleeps while the child uses either.
        let pid = unsafe {
            libc::clone(
                entry,
                stack.as_mut_ptr_range().end.cast(),
                flags,
                ptr::from_ref(launch).cast_mut().cast(),
            )
        };
        Pid::from_raw(pid.max(0)).ok_or_else(last_errno).context(|| "creating namespaces")
    })
}

fn start(
    program: Option<&Program>,
    steps: &[Step],
    stop: Signal,
    spawn: impl FnOnce(&Launch<'_>) -> Result<Pid>,
) -> Result<(Child, File)> {
    let pointers =
        |strings: &[CString]| strings.iter().map(|it| it.as_ptr()).chain([ptr::null()]).collect();
    let input = File::open("/dev/null").at("opening", Path::new("/dev/null"))?;
    let (output, output_end) = match program.and_then(|_| terminal().ok()) {
        Some(ends) => ends,
        None => io::pipe().map(|(reader, writer)| (reader.into(), writer.into()))?,
    };
    let output = File::from(output);
    let (mut report, report_end) = io::pipe()?;
    let launch = Launch {
        steps,
        program: program.map(|it| (it, pointers(&it.argv), pointers(&it.env))),
        streams: [input.as_raw_fd(), output_end.as_raw_fd(), output_end.as_raw_fd()],
        report: report_end.as_raw_fd(),
    };
    let mask = set_signal_mask(&all_signals());
    let pid = spawn(&launch);
    set_signal_mask(&mask);
    let child = Child { stopper: Stopper { pid: pid?, signal: stop }, reaped: false };
    drop((output_end, report_end));

    let mut failure = Vec::new();
    report.read_to_end(&mut failure)?;
    let [step, errno] = failure.as_chunks().0 else { return Ok((child, output)) };
    let error = Error::from(Errno::from_raw_os_error(i32::from_ne_bytes(*errno)));
    Err(error.context(match (steps.get(u32::from_ne_bytes(*step) as usize), program) {
        (Some(step), _) => step.describe(),
        (None, program) => format!(
            "executing '{}'",
            program.map(|it| it.path.to_string_lossy()).unwrap_or_default()
        ),
    }))
}

/// Our end and the builder's of a new terminal that passes bytes on as they are. Once the builder's
/// end is closed, reading ours fails with `EIO`.
fn terminal() -> Result<(OwnedFd, OwnedFd), Errno> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let ours = rustix::fs::open(c"/dev/ptmx", flags, Mode::empty())?;
    // SAFETY: neither call takes a pointer, and the second yields a descriptor that nobody owns.
    let theirs = unsafe {
        libc::unlockpt(ours.as_raw_fd());
        match libc::ioctl(ours.as_raw_fd(), libc::TIOCGPTPEER, flags.bits()) {
            -1 => return Err(last_errno()),
            theirs => OwnedFd::from_raw_fd(theirs),
        }
    };
    let mut modes = tcgetattr(&theirs)?;
    modes.make_raw();
    tcsetattr(&theirs, OptionalActions::Now, &modes)?;
    Ok((ours, theirs))
}

type Pointers = Vec<*const c_char>;

/// All that the new process needs, made ready beforehand.
struct Launch<'a> {
    steps: &'a [Step],
    program: Option<(&'a Program, Pointers, Pointers)>,
    streams: [RawFd; 3],
    /// Gets the number of the step that failed and the error, or closes on success.
    report: RawFd,
}

impl Launch<'_> {
    /// Runs in the new process, with all signals blocked.
    fn run(&self) -> ! {
        const REPORT: RawFd = 3;
        let fail = |step: usize, errno: Errno| -> ! {
            let message = [step as i32, errno.raw_os_error()];
            // SAFETY: the length is that of the message.
            unsafe {
                libc::write(REPORT, message.as_ptr().cast(), size_of_val(&message));
                libc::_exit(127)
            }
        };
        // SAFETY: these calls change only this process's own descriptors and attributes, and are
        // given valid pointers or none.
        unsafe {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::setsid();
            libc::umask(0o022);
            for (stream, from) in self.streams.into_iter().enumerate() {
                libc::dup2(from, stream as RawFd);
            }
            libc::dup3(self.report, REPORT, libc::O_CLOEXEC);
            close_range(REPORT + 1, RawFd::MAX);
            // If nobody reads our output, the parent died before we could ask to follow it.
            let mut output = libc::pollfd { fd: 1, events: 0, revents: 0 };
            if libc::poll(&mut output, 1, 0) > 0 {
                libc::_exit(127);
            }
        }
        for (index, step) in self.steps.iter().enumerate() {
            step.run().unwrap_or_else(|errno| fail(index, errno));
        }
        // SAFETY: as above; both lists end in a null pointer.
        unsafe {
            let Some((program, argv, env)) = &self.program else { libc::_exit(0) };
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
            if let Some(filter) = &program.filter {
                let filter = libc::sock_fprog {
                    len: filter.len() as u16,
                    filter: filter.as_ptr().cast_mut(),
                };
                // As in Nix without build users, a kernel that has no seccomp does without.
                libc::prctl(libc::PR_SET_SECCOMP, u64::from(libc::SECCOMP_MODE_FILTER), &filter);
            }
            libc::personality(program.personality as _);
            forbid_core_files();
            reset_signals();
            set_signal_mask(&std::mem::zeroed());
            libc::execve(program.path.as_ptr(), argv.as_ptr(), env.as_ptr());
        }
        fail(self.steps.len(), last_errno())
    }
}

pub(super) fn forbid_core_files() {
    let core = rustix::process::Resource::Core;
    let _ = rustix::process::setrlimit(
        core,
        rustix::process::Rlimit { current: Some(0), ..rustix::process::getrlimit(core) },
    );
}

pub(super) fn all_signals() -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigfillset` initialises the set.
    unsafe {
        libc::sigfillset(set.as_mut_ptr());
        set.assume_init()
    }
}

/// Yields this thread's earlier mask.
pub(super) fn set_signal_mask(mask: &libc::sigset_t) -> libc::sigset_t {
    let mut earlier = all_signals();
    // SAFETY: both sets are valid.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, mask, &mut earlier) };
    earlier
}

/// Only for a new process, which must neither run its parent's handlers nor ignore what that did.
pub(super) fn reset_signals() {
    for signal in 1..=64 {
        // SAFETY: the default action involves no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Closes the descriptors from `first` to `last`.
///
/// # Safety
///
/// Only for a new process that will never return to the code that owns them.
pub(super) unsafe fn close_range(first: RawFd, last: RawFd) {
    // SAFETY: the caller's promise.
    unsafe {
        if first <= last
            && libc::syscall(libc::SYS_close_range, first as c_uint, last as c_uint, 0) != 0
        {
            let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
            (first..=last.min(limit.unwrap_or(u64::MAX).min(1 << 20) as RawFd))
                .for_each(|fd| _ = libc::close(fd));
        }
    }
}

/// A running builder, which belongs to the thread that started it. Dropping it ends it.
pub(crate) struct Child {
    stopper: Stopper,
    reaped: bool,
}

/// Ends a builder and all it started. It must not be used once the [`Child`] is gone.
#[derive(Clone, Copy)]
pub(crate) struct Stopper {
    pid: Pid,
    signal: Signal,
}

impl Stopper {
    pub fn stop(self) {
        let _ = rustix::process::kill_process(self.pid, self.signal);
    }
}

impl Child {
    pub fn stopper(&self) -> Stopper {
        self.stopper
    }

    /// Whether it has ended. Its number stays its own meanwhile.
    pub fn has_ended(&self) -> Result<bool> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT | WaitIdOptions::NOHANG;
        Ok(retry_on_intr(|| rustix::process::waitid(WaitId::Pid(self.stopper.pid), options))?
            .is_some())
    }

    pub fn wait(mut self) -> Result<ExitStatus> {
        self.reap()
    }

    fn reap(&mut self) -> Result<ExitStatus> {
        self.reaped = true;
        let status = retry_on_intr(|| {
            rustix::process::waitpid(Some(self.stopper.pid), WaitOptions::empty())
        })?;
        Ok(ExitStatus::from_raw(status.map_or(0, |(_, status)| status.as_raw())))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.reaped {
            self.stopper.stop();
            let _ = self.reap();
        }
    }
}
