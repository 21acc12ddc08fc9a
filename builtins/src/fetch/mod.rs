//! The builtins that fetch, and what they share with the effects that do.

pub(crate) mod flake;
pub(crate) mod tree;
pub(crate) mod url;

use std::cell::OnceCell;
use std::sync::mpsc;

use nix_exec_evaluator::{Evaluator, Result};
use nix_exec_fetchers::Fetcher;
use nix_exec_store::settings::xdg_home;
use nix_exec_store::{Cancel, Store};

use crate::Session;
use crate::errors::StoreResult;

/// The session's fetcher, made when first used.
#[derive(Default)]
pub(crate) struct Fetching(OnceCell<Fetcher>);

impl Session {
    pub(crate) fn fetcher(&self) -> Result<Fetcher> {
        if let Some(fetcher) = self.fetching.0.get() {
            return Ok(fetcher.clone());
        }
        let cache = xdg_home("XDG_CACHE_HOME", ".cache").evaluated()?.join("nix-exec/fetch");
        let fetcher = Fetcher::new(self.config(), &cache).evaluated()?;
        Ok(self.fetching.0.get_or_init(|| fetcher).clone())
    }

    /// Fetches into the store while evaluation waits. The outer error is an interruption.
    fn fetch<T: Send + 'static>(
        &self,
        ev: &Evaluator,
        work: impl FnOnce(&Fetcher, &dyn Store) -> nix_exec_store::Result<T> + Send + 'static,
    ) -> Result<nix_exec_store::Result<T>> {
        let (fetcher, store) = (self.fetcher()?, self.store.store().evaluated()?.clone());
        self.blocking(ev, move |cancel| {
            let outcome = until_cancelled(&fetcher, cancel, move |fetcher| work(fetcher, &*store));
            // A wrong hash is an error of evaluation here, not a failed build.
            let outcome = outcome.map_err(|error| nix_exec_store::Error::new(error.to_string()));
            cancel.check().evaluated().and(Ok(outcome))
        })
    }
}

/// Does `work`, but returns as soon as `cancel` is thrown. Nothing can wake a thread that waits for
/// a name or a connection, so that thread is left to stop when its wait is over.
pub(crate) fn until_cancelled<T: Send + 'static>(
    fetcher: &Fetcher,
    cancel: &Cancel,
    work: impl FnOnce(&Fetcher) -> nix_exec_store::Result<T> + Send + 'static,
) -> nix_exec_store::Result<T> {
    /// Tells the waiting thread even if `work` panics.
    struct Done(mpsc::Sender<()>);
    impl Drop for Done {
        fn drop(&mut self) {
            _ = self.0.send(());
        }
    }
    let (sender, news) = mpsc::channel();
    let (fetcher, done, cancelled) =
        (fetcher.with_cancel(cancel.clone()), Done(sender.clone()), Done(sender));
    let _waker = cancel.on_cancel(|| drop(cancelled));
    let worker = std::thread::Builder::new().spawn(move || {
        let _done = done;
        work(&fetcher)
    })?;
    _ = news.recv();
    cancel.check()?;
    worker
        .join()
        .unwrap_or_else(|_| Err(nix_exec_store::Error::new("the fetch failed unexpectedly")))
}
