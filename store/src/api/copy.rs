//! Copying closures from any store to any other.

use std::io::{self, Write};

use crate::api::{Store, Trust};
use crate::format::{PathInfo, StorePath, StorePathSet};
use nix_exec_base::bail;
use nix_exec_base::{Activity, Cancel, Context, Log, Result};

/// Progress is reported after this many bytes.
const STEP: u64 = 256 << 10;

/// Copies what `to` lacks of the closure of `roots`, and yields the paths that were sent. Which
/// outputs they are goes along.
///
/// To have `cancel` also end a wait for a peer, open that store with [`open_until`](crate::backend::open_until).
pub fn copy_closure(
    from: &dyn Store,
    to: &dyn Store,
    roots: &StorePathSet,
    log: &Log,
    cancel: &Cancel,
) -> Result<Vec<StorePath>> {
    let copy = || {
        if from.dir() != to.dir() {
            bail!("its paths are named in '{}', and ours in '{}'", to.dir(), from.dir());
        }
        from.add_temp_roots(roots)?;
        let closure = from.closure(roots)?;
        let realisations =
            from.realisations_of(&closure.iter().map(|it| it.path.clone()).collect())?;
        let sent = copy_paths(from, to, closure, Direction::To, log, cancel)?;
        to.add_realisations(&realisations).map(|()| sent)
    };
    copy().context(|| format!("copying to '{}'", to.uri()))
}

/// Which of the two stores the messages name.
#[derive(Clone, Copy)]
pub(crate) enum Direction {
    From,
    To,
}

/// Copies those of `infos` that `to` lacks, and keeps them all from collection there.
pub(crate) fn copy_paths(
    from: &dyn Store,
    to: &dyn Store,
    mut infos: Vec<PathInfo>,
    direction: Direction,
    log: &Log,
    cancel: &Cancel,
) -> Result<Vec<StorePath>> {
    let paths = infos.iter().map(|info| info.path.clone()).collect();
    to.add_temp_roots(&paths)?;
    let valid = to.valid_paths(&paths)?;
    infos.retain(|info| !valid.contains(&info.path));
    for info in &mut infos {
        (info.ultimate, info.registration_time) = (false, 0);
    }
    let peer = match direction {
        Direction::From => format!("from '{}'", from.uri()),
        Direction::To => format!("to '{}'", to.uri()),
    };
    if !infos.is_empty() {
        to.add_paths(&infos, Trust::Caller, &mut |info, out| {
            let path = from.dir().print(&info.path);
            let activity = log.activity(format_args!("copying path '{path}' {peer}"));
            from.write_nar(&info.path, &mut Metered::new(out, &activity, info, cancel))
        })?;
    }
    Ok(infos.into_iter().map(|info| info.path).collect())
}

/// A NAR's stream that shows its progress and stops when cancelled.
pub(crate) struct Metered<'a, S> {
    stream: S,
    activity: &'a Activity,
    cancel: &'a Cancel,
    done: u64,
    total: u64,
}

impl<'a, S> Metered<'a, S> {
    pub fn new(stream: S, activity: &'a Activity, info: &PathInfo, cancel: &'a Cancel) -> Self {
        Self { stream, activity, cancel, done: 0, total: info.nar_size }
    }

    fn count(&mut self, bytes: usize) -> io::Result<usize> {
        self.cancel.check()?;
        let before = self.done;
        self.done += bytes as u64;
        if before / STEP != self.done / STEP {
            self.activity.progress(self.done, Some(self.total));
        }
        Ok(bytes)
    }
}

impl<S: Write> Write for Metered<'_, S> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.stream.write(data).and_then(|bytes| self.count(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl<S: io::Read> io::Read for Metered<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).and_then(|bytes| self.count(bytes))
    }
}
