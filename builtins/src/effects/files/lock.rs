//! `lib.io.withLock`, with the lock that flock(1) takes.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use nix_exec_base::Cancel;
use nix_exec_evaluator::{Builtin, Result};
use nix_exec_io_monad::Effect;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use serde::Serialize;

use super::identity;
use super::in_use::InUse;
use crate::effects::data::Text;
use crate::effects::held::{Held, holding};
use crate::effects::permission::Need;
use crate::effects::request::{Crossing, Definition, Reply, Request, Services, define, functions};
use crate::world::{Guard, Link, SystemResult};

pub(super) const WITH_LOCK: Definition = Definition {
    effect: Effect::binary("withLock", |ev, path, io| {
        static ACQUIRE: Definition = define::<Acquire>();
        static BODY: Builtin = Builtin::binary("withLock", |ev, io, _| ev.force(io));
        holding(ev, ACQUIRE.effect.of(ev, [path]), ev.partial(&BODY, io))
    }),
    arity: 2,
    crossing: Crossing::Holding,
};

#[derive(Serialize)]
struct Acquire {
    path: Text,
}

functions! { Acquire(path) = |it| Self { path: it.text(path)? }; }

impl Request for Acquire {
    const NAME: &'static str = "withLock";
    type Response = Held;

    fn needs(&self) -> Vec<Need> {
        vec![Need::write(&self.path)]
    }

    fn handle(self, services: &Services) -> Result<Reply<Held>> {
        services.refuse_store_path(&self.path, Link::Follow)?;
        let guard = services.resources.guard.clone();
        Ok(Reply::after(
            move |cancel| {
                lock(&guard, self.path.as_path(), cancel).cannot("lock", self.path.as_path())
            },
            |services, lock| Ok(Reply::Now(services.holdings.add(lock))),
        ))
    }
}

struct Lock {
    file: File,
    _in_use: InUse,
}

impl Drop for Lock {
    /// A command that is just being started shares the descriptor, so closing it would not do.
    fn drop(&mut self) {
        _ = self.file.unlock();
    }
}

/// Nothing can wake a thread that waits in the kernel, so this one asks again and again.
fn lock(guard: &Guard, path: &Path, cancel: &Cancel) -> io::Result<Lock> {
    let open = |path: &Path, flags| {
        rustix::fs::open(
            path,
            flags | OFlags::CLOEXEC | OFlags::NONBLOCK,
            Mode::from_raw_mode(0o666),
        )
    };
    let mut pause = Duration::from_micros(500);
    loop {
        let pinned = guard.file_to_make(path)?;
        // NFS locks only what is open for writing.
        let file = File::from(match open(&pinned, OFlags::RDWR | OFlags::CREATE) {
            Err(error @ (Errno::ISDIR | Errno::ACCESS | Errno::ROFS)) => {
                open(&pinned, OFlags::RDONLY).or(Err(error))?
            }
            other => other?,
        });
        let status = file.metadata()?;
        let in_use = InUse::new(&status);
        match file.try_lock() {
            // The last holder may have removed the file.
            Ok(()) if path.metadata().is_ok_and(|now| identity(&now) == identity(&status)) => {
                return Ok(Lock { file, _in_use: in_use });
            }
            Ok(()) | Err(TryLockError::WouldBlock) => cancel.sleep(pause)?,
            Err(TryLockError::Error(error)) => return Err(error),
        }
        pause = Duration::from_millis(20).min(pause * 2);
    }
}
