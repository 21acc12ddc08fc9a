//! Gets each file's [`Program`] as cheaply as it can be had: from the cache, from a second thread
//! that has compiled it ahead of time, or by compiling it.
//!
//! The second thread guesses that a file's paths will be imported. What it makes is found by the
//! hash of the text, so a wrong guess or a file that changes in between costs only time.

mod cache;

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::fs::File;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use nix_exec_evaluator::{Dialect, Path, Program, SyntaxError};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

use super::layer::Prefetcher;
use super::locate::StoreFolders;
use super::machine::read_whole;
use super::os_path;
use crate::pure::strings::base_name;
use cache::{Cache, Entry, Key};

/// A shorter text is compiled in less time than it takes to look for it.
const SHORT: usize = 512;
/// A file that names more paths is an index, of which little is ever used.
const MAX_GUESSES_PER_FILE: usize = 64;
/// The most text whose programs may wait to be asked for. Beyond it, the oldest are dropped.
const MAX_WAITING_BYTES: usize = 2 << 20;

pub(super) struct Compiler {
    /// Without one, nothing is guessed.
    prefetcher: Option<Prefetcher>,
    cache: OnceCell<Option<Cache>>,
    /// Started at the first miss: with a warm cache there is nothing for it to do.
    helper: OnceCell<Arc<Shared>>,
}

struct Shared {
    prefetcher: Option<Prefetcher>,
    cache: Option<Cache>,
    dialect: Dialect,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    to_store: Vec<Entry>,
    /// The likeliest last.
    guesses: Vec<Vec<u8>>,
    /// Each text that either thread has taken up.
    taken: FxHashSet<Key>,
    compiling: Option<Key>,
    is_storing: bool,
    waiting: FxHashMap<Key, Program>,
    /// The keys of `waiting`, oldest first, with the sizes of their texts.
    arrivals: VecDeque<(Key, usize)>,
    waiting_bytes: usize,
    is_over: bool,
}

/// Reads a file of a size that is worth compiling ahead.
#[expect(
    clippy::disallowed_methods,
    reason = "its work is used only for the same text, read again"
)]
pub(super) fn prefetcher(store: StoreFolders) -> Prefetcher {
    Arc::new(move |path| {
        let moved = store
            .get()
            .filter(|(named, real)| named != real)
            .and_then(|(named, real)| Some(real.join(os_path(path).strip_prefix(named).ok()?)));
        let path = moved.as_deref().unwrap_or(os_path(path));
        // Opening a pipe or a device could be felt by others.
        let is_worth_it = |size| (SHORT..MAX_WAITING_BYTES / 2).contains(&(size as usize));
        let status = path.metadata().ok().filter(|it| it.is_file() && is_worth_it(it.len()))?;
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = match moved {
            // No layer has seen where the links in a store that lies elsewhere lead.
            Some(_) => openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS),
            None => rustix::fs::open(path, flags, Mode::empty()),
        };
        let file = File::from(file.ok()?);
        read_whole(&file, &status, MAX_WAITING_BYTES as u64).ok()
    })
}

impl Compiler {
    pub fn new(prefetcher: Option<Prefetcher>) -> Self {
        Self { prefetcher, cache: OnceCell::new(), helper: OnceCell::new() }
    }

    pub fn compile(
        &self,
        path: &[u8],
        text: &[u8],
        dialect: Dialect,
    ) -> Result<Program, SyntaxError> {
        if text.len() < SHORT {
            let program = Program::compile(text, dialect)?;
            self.helper.get().inspect(|helper| helper.announce(path, &program, None));
            return Ok(program);
        }
        let key = Key::of(text, dialect);
        let cache = self.cache.get_or_init(Cache::open);
        let ahead = self.helper.get().and_then(|helper| helper.take(key));
        if ahead.is_none()
            && let Some(program) = cache.as_ref().and_then(|cache| cache.get(key))
        {
            return Ok(program);
        }
        let program = ahead.map_or_else(|| Program::compile(text, dialect), Ok)?;
        let helper = self
            .helper
            .get_or_init(|| Shared::start(self.prefetcher.clone(), cache.clone(), dialect));
        helper.announce(path, &program, cache.is_some().then(|| Entry::new(key, &program)));
        Ok(program)
    }

    /// Stores what is left to store, without waiting for a guess to be compiled.
    pub fn finish(&self) {
        let Some(helper) = self.helper.get() else { return };
        let mut state = helper.wait_while(|state| state.is_storing);
        state.is_over = true;
        helper.changed.notify_all();
        helper.store(std::mem::take(&mut state.to_store));
    }
}

impl Shared {
    fn start(prefetcher: Option<Prefetcher>, cache: Option<Cache>, dialect: Dialect) -> Arc<Self> {
        let shared = Arc::new(Self {
            prefetcher,
            cache,
            dialect,
            state: Mutex::default(),
            changed: Condvar::new(),
        });
        let theirs = shared.clone();
        // Without the thread, everything is stored at the end.
        _ = std::thread::Builder::new().name("compiler".into()).spawn(move || theirs.work());
        shared
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        nix_exec_base::lock(&self.state)
    }

    fn wait_while(&self, condition: impl FnMut(&mut State) -> bool) -> MutexGuard<'_, State> {
        self.changed.wait_while(self.lock(), condition).unwrap_or_else(PoisonError::into_inner)
    }

    /// The program for a text, if the helper has it or is at it. If not, it will leave it alone.
    fn take(&self, key: Key) -> Option<Program> {
        let mut state = self.wait_while(|state| state.compiling == Some(key));
        state.taken.insert(key);
        state.waiting.remove(&key)
    }

    /// Tells the helper of a file that is being imported.
    fn announce(&self, path: &[u8], program: &Program, entry: Option<Entry>) {
        let guesses = guesses(path, program);
        if entry.is_some() || !guesses.is_empty() {
            let mut state = self.lock();
            state.to_store.extend(entry);
            state.guesses.extend(guesses.into_iter().rev());
            self.changed.notify_all();
        }
    }

    fn store(&self, entries: Vec<Entry>) {
        if let Some(cache) = &self.cache {
            entries.into_iter().for_each(|entry| cache.put(entry));
        }
    }

    fn work(&self) {
        let mut tried = FxHashSet::default();
        loop {
            let mut state = self.wait_while(|state| {
                !state.is_over && state.guesses.is_empty() && state.to_store.is_empty()
            });
            if state.is_over {
                return;
            }
            // The evaluator may soon wait for a guess, but never for the disk.
            if state.to_store.len() < 32
                && let Some(guess) = state.guesses.pop()
            {
                drop(state);
                if tried.insert(guess.clone()) {
                    self.compile_ahead(guess);
                }
            } else {
                let entry = state.to_store.pop();
                state.is_storing = true;
                drop(state);
                self.store(entry.into_iter().collect());
                self.lock().is_storing = false;
                self.changed.notify_all();
            }
        }
    }

    fn compile_ahead(&self, mut path: Vec<u8>) -> Option<()> {
        if !path.ends_with(b".nix") {
            path.extend(b"/default.nix");
        }
        let text = self.prefetcher.as_ref()?(&path)?;
        let (key, size) = (Key::of(&text, self.dialect), text.len());
        {
            let mut state = self.lock();
            state.compiling = Some(state.taken.insert(key).then_some(key)?);
        }
        // Whatever happens, the evaluator must not wait for ever.
        let dialect = self.dialect;
        let program = std::panic::catch_unwind(|| Program::compile(&text, dialect).ok());
        let mut state = self.lock();
        state.compiling = None;
        self.changed.notify_all();
        state.waiting.insert(key, program.ok()??);
        state.arrivals.push_back((key, size));
        state.waiting_bytes += size;
        while state.waiting_bytes > MAX_WAITING_BYTES {
            let (oldest, size) = state.arrivals.pop_front()?;
            state.waiting.remove(&oldest);
            state.waiting_bytes -= size;
        }
        Some(())
    }
}

/// The Nix files and the folders that the file at `path` names, in order.
fn guesses(path: &[u8], program: &Program) -> Vec<Vec<u8>> {
    let may_be_imported = |written: &&[u8]| {
        let name = base_name(written);
        !written.starts_with(b"/") && (name.ends_with(b".nix") || !name.contains(&b'.'))
    };
    let written: Vec<_> =
        program.paths().filter(may_be_imported).take(MAX_GUESSES_PER_FILE + 1).collect();
    let few = written.iter().filter(|_| written.len() <= MAX_GUESSES_PER_FILE);
    few.map(|written| Path::normalize(&[path, b"/../", written].concat())).collect()
}
