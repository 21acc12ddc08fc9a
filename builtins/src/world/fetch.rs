//! Fetching into the store, while evaluation waits.

use std::sync::mpsc;

use nix_exec_base::{Cancel, ErrorKind};
use nix_exec_evaluator::{Error, Evaluator, Result};
use nix_exec_fetchers::flake::Purpose;
use nix_exec_fetchers::{Download, Fetched, Fetcher, Input};
use nix_exec_store::{Hash, Store, StorePath};

use super::layer::Given;
use super::remembering::Question;
use super::{Access, Asker, FETCH, IntoEval, World};

/// The outer error is a refusal or an interruption, and the inner one says why the fetch failed.
pub(super) type Fetch<T> = Result<Result<T>>;

impl World {
    pub fn fetch_input(&self, ev: &Evaluator, input: &Input, asker: Asker) -> Fetch<Fetched> {
        Ok(self.fetch_for(ev, input, Purpose::Use, asker)?.map(|(_, fetched)| fetched))
    }

    /// As [`Fetcher::fetch_for`].
    pub fn fetch_for(
        &self,
        ev: &Evaluator,
        input: &Input,
        purpose: Purpose,
        asker: Asker,
    ) -> Fetch<(Input, Fetched)> {
        let wanted = input.clone();
        let outcome = self.fetch(ev, Access::Input(input, asker), move |fetcher, store| {
            fetcher.fetch_for(store, &wanted, purpose)
        })?;
        outcome.iter().try_for_each(|(_, fetched)| self.note_fetched(&fetched.path))?;
        let is_settled = || input.is_locked(self.settings()).is_ok_and(|is_locked| is_locked);
        let question = || (!is_settled()).then(|| Question::of_input(input, purpose));
        self.resources.recorder.fetched(question, &outcome);
        Ok(outcome)
    }

    pub fn download(
        &self,
        ev: &Evaluator,
        url: &str,
        name: &str,
        unpack: bool,
        hash: Option<Hash>,
        asker: Asker,
    ) -> Fetch<StorePath> {
        let (wanted, named) = (url.to_owned(), name.to_owned());
        let outcome =
            self.fetch(ev, Access::Download(url, hash, asker), move |fetcher, store| {
                fetcher.download(store, Download { url: &wanted, name: &named, unpack, hash })
            })?;
        outcome.iter().try_for_each(|path| self.note_fetched(path))?;
        let question = || Question::Download { url: url.into(), name: name.into(), unpack };
        self.resources.recorder.fetched(|| hash.is_none().then(question), &outcome);
        Ok(outcome)
    }

    fn note_fetched(&self, object: &StorePath) -> Result<()> {
        self.resources.note_fetched(object)?;
        self.note(Given::Object(object))
    }

    fn fetch<T: Send + 'static>(
        &self,
        ev: &Evaluator,
        access: Access,
        work: impl FnOnce(&Fetcher, &dyn Store) -> nix_exec_base::Result<T> + Send + 'static,
    ) -> Fetch<T> {
        let it = self.admit(access)?;
        let (fetcher, store) = (it.fetcher()?, it.store.store().into_eval()?.clone());
        self.blocking(ev, move |cancel| {
            let outcome = until_cancelled(&fetcher, cancel, move |fetcher| work(fetcher, &*store));
            match cancel.check().into_eval().and(Ok(outcome))? {
                Err(error) if error.kind() == ErrorKind::Refused => Err(error).into_eval(),
                // A wrong hash is a failed fetch here, not a failed build.
                outcome => Ok(outcome.map_err(|error| Error::wrapping(error).with_cause(FETCH))),
            }
        })
    }
}

/// Does `work`, but returns as soon as `cancel` is thrown. Nothing can wake a thread that waits for
/// a name or a connection, so that thread is left to stop when its wait is over.
pub(crate) fn until_cancelled<T: Send + 'static>(
    fetcher: &Fetcher,
    cancel: &Cancel,
    work: impl FnOnce(&Fetcher) -> nix_exec_base::Result<T> + Send + 'static,
) -> nix_exec_base::Result<T> {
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
        .unwrap_or_else(|_| Err(nix_exec_base::Error::new("the fetch failed unexpectedly")))
}
