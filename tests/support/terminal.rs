//! A program on a terminal of its own.
#![expect(unsafe_code)]

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, Mutex};

use super::{text, wait_until};

pub struct Terminal {
    pub child: Child,
    keyboard: File,
    /// What it has shown since the last thing that was expected.
    screen: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    /// Standard input is the terminal too, unless another is given.
    pub fn start(command: &mut Command, stdin: Option<File>) -> Self {
        let keyboard = File::options().read(true).write(true).open("/dev/ptmx").unwrap();
        // SAFETY: the descriptor is a terminal's master, and the new one is owned by nobody else.
        let line = unsafe {
            let master = std::os::fd::AsRawFd::as_raw_fd(&keyboard);
            assert_eq!(libc::unlockpt(master), 0);
            let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
            let line = libc::ioctl(master, libc::TIOCGPTPEER, flags);
            assert!(line >= 0);
            File::from_raw_fd(line)
        };
        let copy = || line.try_clone().unwrap();
        command.stdin(stdin.unwrap_or_else(copy)).stdout(copy()).stderr(copy());
        let take_over = || {
            rustix::process::setsid()?;
            Ok(rustix::process::ioctl_tiocsctty(rustix::stdio::stdout())?)
        };
        // SAFETY: it only makes system calls.
        let child = unsafe { command.env("TERM", "xterm").pre_exec(take_over) }.spawn().unwrap();
        let screen = Arc::<Mutex<Vec<u8>>>::default();
        let (mut from, to) = (keyboard.try_clone().unwrap(), screen.clone());
        std::thread::spawn(move || {
            let mut piece = [0; 4096];
            while let Ok(count @ 1..) = from.read(&mut piece) {
                to.lock().unwrap().extend(&piece[..count]);
            }
        });
        Self { child, keyboard, screen }
    }

    pub fn send(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Waits for `part` to be shown, and gives what came before it.
    #[track_caller]
    pub fn expect(&mut self, part: &str) -> String {
        let find =
            || self.screen.lock().unwrap().windows(part.len()).position(|it| it == part.as_bytes());
        wait_until(&format!("the terminal showed {part:?}"), || find().is_some());
        let start = find().unwrap();
        let shown = Vec::from_iter(self.screen.lock().unwrap().drain(..start + part.len()));
        text(&shown[..start])
    }

    pub fn end(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the terminal shows {:?}", text(&self.screen.lock().unwrap()));
        }
        _ = (self.child.kill(), self.child.wait());
    }
}
