//! Roots that are added while the collector runs, by Nix's protocol: a client writes a path and a
//! line end to the collector's socket, and gets the byte `1` once the path is safe or gone.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::layout::Layout;
use crate::format::wire::MAX_PATH;
use crate::format::{StoreDir, StorePath};
use crate::fs::{if_found, set_mode};
use nix_exec_base::lock;

/// So many answers fit in a socket's buffer.
const PIPELINE: usize = 128;

fn socket(layout: &Layout) -> PathBuf {
    layout.state.join("gc-socket/socket")
}

/// Gives `open` a name for `socket` that is short enough for the kernel.
fn by_short_name<T>(socket: &Path, open: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    const MAX_NAME: usize = 107;
    if socket.as_os_str().len() <= MAX_NAME {
        return open(socket.to_owned());
    }
    let folder = File::open(socket.with_file_name(""))?;
    open(format!("/proc/self/fd/{}/socket", folder.as_raw_fd()).into())
}

/// Tells the collector of `paths`. It fails if none listens, or the one that did has ended.
pub(super) fn announce(layout: &Layout, paths: &[&StorePath]) -> io::Result<()> {
    let mut collector = by_short_name(&socket(layout), UnixStream::connect)?;
    for batch in paths.chunks(PIPELINE) {
        let lines: String = batch.iter().map(|path| layout.dir.print(path) + "\n").collect();
        collector.write_all(lines.as_bytes())?;
        collector.read_exact(&mut [0; PIPELINE][..batch.len()])?;
    }
    Ok(())
}

/// The collector's side. Drop it before the collector's lock.
#[derive(Default)]
pub(super) struct LateRoots {
    shared: Arc<Shared>,
    listener: Option<(Arc<UnixListener>, PathBuf)>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    removed: Condvar,
}

/// Paths go by their hash parts, which `PATH.lock` and the like share.
#[derive(Default)]
struct State {
    claimed: FxHashSet<Vec<u8>>,
    removing: FxHashSet<Vec<u8>>,
    has_ended: bool,
}

fn hash_part(name: &[u8]) -> &[u8] {
    name.get(..StorePath::HASH_LEN).unwrap_or(name)
}

impl LateRoots {
    /// Where there can be no socket, as on a full disk, clients wait for the collector to end.
    pub fn listen(layout: &Layout) -> Self {
        let (shared, socket) = (Arc::<Shared>::default(), socket(layout));
        let start = || {
            fs::create_dir_all(socket.with_file_name(""))?;
            if_found(fs::remove_file(&socket))?;
            let listener = Arc::new(by_short_name(&socket, UnixListener::bind)?);
            set_mode(&socket, 0o666)?;
            let (shared, theirs, dir) = (shared.clone(), listener.clone(), layout.dir.clone());
            thread::Builder::new()
                .name("roots".into())
                .spawn(move || shared.accept(&theirs, &dir))?;
            Ok::<_, io::Error>(listener)
        };
        Self { listener: start().ok().map(|listener| (listener, socket)), shared }
    }

    /// Has `remove` remove those entries of the store that nobody has claimed. Whoever claims one
    /// meanwhile waits, so as not to make it again too soon.
    pub fn unless_claimed<T: Clone, R>(
        &self,
        entries: &[T],
        name: impl Fn(&T) -> &[u8],
        remove: impl FnOnce(&[T]) -> R,
    ) -> R {
        let mut state = lock(&self.shared.state);
        let is_free = |entry: &&T| !state.claimed.contains(hash_part(name(entry)));
        let free: Vec<_> = entries.iter().filter(is_free).cloned().collect();
        state.removing.extend(free.iter().map(|entry| hash_part(name(entry)).to_vec()));
        drop(state);
        let outcome = remove(&free);
        lock(&self.shared.state).removing.clear();
        self.shared.removed.notify_all();
        outcome
    }
}

impl Drop for LateRoots {
    fn drop(&mut self) {
        lock(&self.shared.state).has_ended = true;
        self.shared.removed.notify_all();
        if let Some((listener, socket)) = &self.listener {
            let _ = fs::remove_file(socket);
            let _ = rustix::net::shutdown(&**listener, rustix::net::Shutdown::Both);
        }
    }
}

impl Shared {
    /// A client that is turned away tries again.
    fn accept(self: Arc<Self>, listener: &UnixListener, dir: &StoreDir) {
        while !lock(&self.state).has_ended {
            let (shared, dir) = (self.clone(), dir.clone());
            let served = listener.accept().and_then(|(client, _)| {
                thread::Builder::new().spawn(move || shared.serve(&client, &dir))
            });
            if served.is_err() {
                thread::sleep(Duration::from_millis(10));
            }
        }
    }

    fn serve(&self, mut client: &UnixStream, dir: &StoreDir) -> io::Result<()> {
        let mut lines = BufReader::new(client);
        loop {
            let mut line = Vec::new();
            lines.by_ref().take(MAX_PATH as u64).read_until(b'\n', &mut line)?;
            let Some(line) = line.strip_suffix(b"\n") else { return Ok(()) };
            // As in Nix, what is no path of this store keeps nothing, and is answered all the same.
            let hash = dir.parse(line).map(|it| Vec::from(it.hash_part())).unwrap_or_default();
            let mut state = lock(&self.state);
            state.claimed.insert(hash.clone());
            let is_busy = |state: &mut State| !state.has_ended && state.removing.contains(&hash);
            let state = self.removed.wait_while(state, is_busy);
            // By now another collector may be running, which has not heard of the path.
            if state.unwrap_or_else(PoisonError::into_inner).has_ended {
                return Ok(());
            }
            client.write_all(b"1")?;
        }
    }
}
