//! The evaluator's side of a store: paths are computed at once and written later, in batches, on
//! another thread.

use std::cell::{Cell, OnceCell, RefCell};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::api::{Store, Trust};
use crate::format::nar::{self, FileType};
use crate::format::{
    CaMethod, ContentAddress, Hash, HashAlgo, Hasher, PathInfo, StoreDir, StorePath, Text,
};
use nix_exec_base::threads::lock;
use nix_exec_base::{Config, Context, Error, Result};

/// A batch is sent off at this many objects, or this many bytes.
const BATCH_OBJECTS: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
/// How many batches may wait before the evaluator does.
const QUEUE: usize = 8;

/// Decides whether an entry of a source tree is kept.
pub type Filter<'a, E> = &'a mut dyn FnMut(&Path, FileType) -> Result<bool, E>;

type Opener = fn(&Arc<Config>) -> Result<Arc<dyn Store>>;

/// A store that is opened when first needed, and written to in the background.
///
/// A path that it returns is valid after the next [`flush`](Self::flush) or [`store`](Self::store).
/// Call one of them before the program ends, or what is waiting is lost.
pub struct BatchedStore {
    config: Arc<Config>,
    open: Opener,
    read_only: bool,
    store: OnceCell<Arc<dyn Store>>,
    /// The same, once it or any sibling has opened it.
    shared: Arc<Mutex<Option<Arc<dyn Store>>>>,
    added: RefCell<FxHashSet<StorePath>>,
    batch: RefCell<Vec<Object>>,
    batch_bytes: Cell<usize>,
    writer: RefCell<Option<Writer>>,
    /// After a failed write, paths that were handed out will never be valid.
    failure: OnceCell<Error>,
}

enum Object {
    Text(Text),
    Source { path: StorePath, nar_hash: Hash, nar: Vec<u8> },
}

struct Writer {
    queue: SyncSender<Vec<Object>>,
    thread: JoinHandle<Result<()>>,
}

impl BatchedStore {
    /// `open` is called when the store is first needed.
    pub(crate) fn with_opener(config: Arc<Config>, read_only: bool, open: Opener) -> Self {
        Self {
            open,
            read_only: read_only
                || config.settings.evaluation_store().is_ok_and(|uri| uri.starts_with("dummy://")),
            config,
            store: OnceCell::new(),
            shared: Arc::default(),
            added: RefCell::default(),
            batch: RefCell::default(),
            batch_bytes: Cell::new(0),
            writer: RefCell::new(None),
            failure: OnceCell::new(),
        }
    }

    /// Another for the same store, over the same connection, with batches of its own.
    #[doc(hidden)]
    pub fn sibling(&self, config: Arc<Config>) -> Self {
        Self { shared: self.shared.clone(), ..Self::with_opener(config, self.read_only, self.open) }
    }

    /// Whether it has been needed.
    #[doc(hidden)]
    pub fn is_open(&self) -> bool {
        self.store.get().is_some()
    }

    /// The settings and the log.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// Whether nothing is written.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// The store as it is, perhaps without what was added lately.
    pub fn unflushed(&self) -> Result<&Arc<dyn Store>> {
        if let Some(store) = self.store.get() {
            return Ok(store);
        }
        let mut shared = lock(&self.shared);
        let store = shared.clone().map_or_else(|| (self.open)(&self.config), Ok)?;
        *shared = Some(store.clone());
        Ok(self.store.get_or_init(|| store))
    }

    /// The store, with everything that was added in it.
    pub fn store(&self) -> Result<&Arc<dyn Store>> {
        self.flush()?;
        self.unflushed()
    }

    /// The folder that paths are named in.
    pub fn dir(&self) -> Result<&StoreDir> {
        Ok(self.unflushed()?.dir())
    }

    /// Adds a `toFile` or a `.drv`.
    pub fn add_text(&self, text: Text) -> Result<()> {
        if self.is_new(&text.path) {
            self.push(text.contents.len(), Object::Text(text))
        } else {
            Ok(())
        }
    }

    /// Adds the tree at `source`, or with [`CaMethod::Flat`] the bytes of that file, under its
    /// SHA-256 hash. `filter` is asked once about each entry, and may itself add things.
    pub fn add_source<E: From<Error>>(
        &self,
        name: &str,
        source: &Path,
        method: CaMethod,
        mut filter: Option<Filter<'_, E>>,
    ) -> Result<(StorePath, ContentAddress), E> {
        StorePath::check_name(name.as_bytes())?;
        let mut answers = Vec::new();
        let mut first = FirstPass { hasher: Hasher::new(HashAlgo::Sha256), nar: None };
        if method == CaMethod::Nar {
            first.nar = (!self.read_only).then(Vec::new);
            nar::dump_filtered(source, &mut first, &mut |path, kind| match &mut filter {
                Some(filter) => filter(path, kind).inspect(|&keep| answers.push(keep)),
                None => Ok(true),
            })?;
        } else {
            nar::open_flat(source)
                .and_then(|mut file| io::copy(&mut file, &mut first).at("reading", source))?;
        }
        let address = ContentAddress { method, hash: first.hasher.finish() };
        let path = self.dir()?.fixed_path(name, &address)?;
        if self.read_only || self.added.borrow().contains(&path) {
            return Ok((path, address));
        }
        match first.nar {
            Some(nar) => self.push(
                nar.len(),
                Object::Source { path: path.clone(), nar_hash: address.hash, nar },
            )?,
            None => self.add_large(&path, source, method, &answers)?,
        }
        self.added.borrow_mut().insert(path.clone());
        Ok((path, address))
    }

    /// Reads `source` a second time, if the store lacks it, repeating the filter's `answers`.
    fn add_large(
        &self,
        path: &StorePath,
        source: &Path,
        method: CaMethod,
        answers: &[bool],
    ) -> Result<()> {
        let store = self.unflushed()?;
        store.add_temp_roots(&[path.clone()].into())?;
        if store.is_valid(path)? {
            return Ok(());
        }
        let mut answers = answers.iter().copied();
        let store_within = store.real_dir().and_then(|directory| path_within(source, directory));
        let mut filter = |entry: &Path, _| match answers.next().unwrap_or(true) {
            // The copy would come to contain itself.
            true if store_within.as_deref() == Some(entry) => Err(Error::new(format!(
                "cannot copy '{}' to the store, because it holds the store, in '{}'; name a smaller \
                 directory, or use 'toString' for a path that is not to be copied",
                source.display(),
                entry.display()
            ))),
            answer => Ok(answer),
        };
        let added =
            store.add_nar(path.name(), method, HashAlgo::Sha256, &mut |out| match method {
                CaMethod::Nar => nar::dump_filtered(source, out, &mut filter),
                CaMethod::Flat | CaMethod::Text => nar::dump_flat(source, out),
            })?;
        if added.path != *path {
            return Err(Error::new(format!(
                "'{}' changed while it was being copied to the store",
                source.display()
            )));
        }
        Ok(())
    }

    /// Waits until everything that was added is valid.
    pub fn flush(&self) -> Result<()> {
        if let Some(Writer { queue, thread }) = self.writer.take() {
            drop(queue);
            self.note(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        let batch = self.take_batch();
        if !batch.is_empty() && self.failure.get().is_none() {
            self.note(write(self.unflushed()?.as_ref(), batch));
        }
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Flushes, and keeps what was added from collection after this process has become another program.
    pub fn hand_over(&self) -> Result<()> {
        self.flush()?;
        lock(&self.shared).as_ref().map_or(Ok(()), |store| store.keep_roots_across_exec())
    }

    /// Frees the list of what was added, which only spares adding a path twice.
    pub fn forget_added(&self) {
        self.added.take();
    }

    fn note(&self, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.failure.get_or_init(|| error);
        }
    }

    fn is_new(&self, path: &StorePath) -> bool {
        !self.read_only && self.added.borrow_mut().insert(path.clone())
    }

    fn take_batch(&self) -> Vec<Object> {
        self.batch_bytes.set(0);
        self.batch.take()
    }

    fn push(&self, size: usize, object: Object) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)?;
        self.batch.borrow_mut().push(object);
        self.batch_bytes.update(|bytes| bytes + size);
        if self.batch.borrow().len() < BATCH_OBJECTS && self.batch_bytes.get() < BATCH_BYTES {
            return Ok(());
        }
        let writer =
            self.writer.take().map_or_else(|| Writer::start(self.unflushed()?.clone()), Ok)?;
        let stopped = writer.queue.send(self.take_batch()).is_err();
        self.writer.replace(Some(writer));
        if stopped { self.flush() } else { Ok(()) }
    }
}

impl Writer {
    fn start(store: Arc<dyn Store>) -> Result<Self> {
        let (queue, batches): (_, Receiver<Vec<Object>>) = mpsc::sync_channel(QUEUE);
        let work = move || {
            while let Ok(mut batch) = batches.recv() {
                batch.extend(batches.try_iter().take(QUEUE).flatten());
                write(store.as_ref(), batch)?;
            }
            Ok(())
        };
        let thread = thread::Builder::new().name("store-writer".into()).spawn(work);
        Ok(Self {
            queue,
            thread: thread.context(|| "starting the thread that writes to the store")?,
        })
    }
}

/// Sources refer to nothing, so they can all go first.
/// Returns the path by which a walk through `tree` comes to `directory`, if it does.
fn path_within(tree: &Path, directory: &Path) -> Option<PathBuf> {
    let directory = directory.canonicalize().ok()?;
    Some(tree.join(directory.strip_prefix(tree.canonicalize().ok()?).ok()?))
}

fn write(store: &dyn Store, batch: Vec<Object>) -> Result<()> {
    let mut texts = Vec::with_capacity(batch.len());
    let mut infos = Vec::new();
    let mut nars = FxHashMap::default();
    for object in batch {
        match object {
            Object::Text(text) => texts.push(text),
            Object::Source { path, nar_hash: hash, nar } => {
                let ca = Some(ContentAddress { method: CaMethod::Nar, hash });
                infos.push(PathInfo { ca, ..PathInfo::new(path.clone(), hash, nar.len() as u64) });
                nars.insert(path, nar);
            }
        }
    }
    if !infos.is_empty() {
        let paths = nars.keys().cloned().collect();
        store.add_temp_roots(&paths)?;
        let valid = store.valid_paths(&paths)?;
        infos.retain(|info| !valid.contains(&info.path));
    }
    if !infos.is_empty() {
        store.add_paths(&infos, Trust::Signed, &mut |info, out| {
            Ok(out.write_all(&nars[&info.path])?)
        })?;
    }
    if texts.is_empty() { Ok(()) } else { store.add_texts(&texts) }
}

/// Hashes a source, and keeps it too as long as it is small.
struct FirstPass {
    hasher: Hasher,
    nar: Option<Vec<u8>>,
}

impl Write for FirstPass {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.hasher.update(data);
        match &mut self.nar {
            Some(nar) if nar.len() + data.len() <= BATCH_BYTES => nar.extend_from_slice(data),
            _ => self.nar = None,
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
