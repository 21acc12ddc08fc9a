//! Following a file to which somebody else writes a build's log.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use crate::protocol::MAX_MESSAGE;
use nix_exec_base::Result;

const POLL: Duration = Duration::from_millis(20);

/// Takes each line of a log, without its end.
pub(super) type Lines<'a> = &'a (dyn Fn(&[u8]) + Sync);

/// Passes on the lines that are added to `file` while `work` runs.
pub(super) fn tail<T>(
    file: &File,
    output: Lines<'_>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let mut offset = file.metadata()?.len();
    let (working, ended) = mpsc::channel::<()>();
    let follow = move || {
        let (mut buffer, mut line, mut is_working) = ([0; 16 << 10], Vec::new(), true);
        while is_working {
            is_working = ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout);
            while let Ok(len @ 1..) = file.read_at(&mut buffer, offset) {
                offset += len as u64;
                for piece in buffer[..len].split_inclusive(|&byte| byte == b'\n') {
                    line.extend_from_slice(piece);
                    if line.pop_if(|last| *last == b'\n').is_some() || line.len() > MAX_MESSAGE {
                        output(&std::mem::take(&mut line));
                    }
                }
            }
        }
        if !line.is_empty() {
            output(&line);
        }
    };
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, follow)?;
        let _working = working;
        work()
    })
}
