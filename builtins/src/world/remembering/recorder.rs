//! Notes what an evaluation observes.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::hash::Hash;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use nix_exec_evaluator::Result;
use nix_exec_store::nar::FileType;
use nix_exec_store::{HashAlgo, Hasher, StorePathSet};
use rustc_hash::FxHashMap;

use super::question::{Digest, Observation, Question, is_special_file, status};
use crate::world::{Access, Link, Listing, Machine, Text, World};

/// It does nothing until it is started. Its clones share their record.
#[derive(Clone, Default)]
pub(crate) struct Recorder(Rc<RefCell<Option<Record>>>);

#[derive(Default)]
pub(super) struct Record {
    pub observations: Vec<Observation>,
    answers: FxHashMap<Question, Digest>,
    pub warnings: Vec<Text>,
    /// Those that the store was asked about.
    pub paths: StorePathSet,
    /// Why the result must not be remembered.
    pub spoiled: Option<String>,
}

impl Recorder {
    pub(super) fn start(&self) {
        self.0.replace(Some(Record::default()));
    }

    pub(super) fn stop(&self) -> Record {
        self.0.take().unwrap_or_default()
    }

    pub fn is_on(&self) -> bool {
        self.0.borrow().is_some()
    }

    fn with(&self, change: impl FnOnce(&mut Record)) {
        self.0.borrow_mut().as_mut().map(change);
    }

    /// The latest observation. It forgets them all.
    pub(super) fn take_last(&self) -> Option<Observation> {
        std::mem::take(self.0.borrow_mut().as_mut()?).observations.pop()
    }

    pub(super) fn add(&self, new: Observation) {
        self.with(|record| match record.answers.insert(new.question.clone(), new.answer) {
            None => record.observations.push(new),
            Some(old) if old == new.answer => {}
            Some(_) => record.spoiled = Some(format!("{} changed meanwhile", new.question)),
        });
    }

    /// Says why the result must not be remembered.
    pub fn spoil(&self, why: impl std::fmt::Display) {
        self.with(|record| _ = record.spoiled.get_or_insert_with(|| why.to_string()));
    }

    /// For what is to be written to standard error again.
    pub(crate) fn warning(&self, text: &[u8]) {
        self.with(|record| record.warnings.push(Text(text.into())));
    }

    /// For a fetch. There is no question if a hash or a commit has settled what it gives.
    pub(crate) fn fetched<T: std::fmt::Debug>(
        &self,
        question: impl FnOnce() -> Option<Question>,
        outcome: &Result<T>,
    ) {
        match outcome {
            Ok(answer) if self.is_on() => question()
                .into_iter()
                .for_each(|it| self.add(Observation::unstamped(it, format!("{answer:?}")))),
            Ok(_) => {}
            Err(_) => self.spoil("a fetch failed"),
        }
    }

    fn observe<T>(
        &self,
        question: impl FnOnce() -> Question,
        ask: impl FnOnce() -> T,
        digest: impl FnOnce(&T) -> Digest,
    ) -> T {
        if !self.is_on() {
            return ask();
        }
        let question = question();
        let (stamp, answer) = (question.stamp(), ask());
        self.add(Observation { question, answer: digest(&answer), stamp });
        answer
    }

    fn contents(&self, path: &Path, last: Link, limit: u64) -> Question {
        let follows = last == Link::Follow;
        if status(path, follows).is_some_and(|it| is_special_file(&it)) {
            self.spoil(format_args!("it read '{}', which is a pipe or a device", path.display()));
        }
        Question::Contents { path: Text::of(path), follows, limit }
    }

    /// Observes a file without holding all of it.
    pub(super) fn digest_contents(&self, path: &Path, last: Link, limit: u64) {
        let hash = || -> io::Result<_> {
            let mut hasher = Hasher::new(HashAlgo::Sha256);
            io::copy(&mut crate::world::machine::open(path, last)?.take(limit), &mut hasher)?;
            Ok(hasher.finish())
        };
        _ = self.observe(|| self.contents(path, last, limit), hash, |it| digest(it, |hash| *hash));
    }
}

fn digest<'a, T, H: Hash>(answer: &'a io::Result<T>, part: impl FnOnce(&'a T) -> H) -> Digest {
    Digest::of(answer.as_ref().map(part).map_err(io::Error::raw_os_error))
}

pub(super) fn type_observation(
    path: &Path,
    last: Link,
    kind: &io::Result<FileType>,
) -> Observation {
    let question = Question::Type { path: Text::of(path), follows: last == Link::Follow };
    Observation { question, answer: digest(kind, |kind| *kind as u8), stamp: None }
}

impl Recorder {
    /// For what does not come to the machine.
    #[inline]
    pub fn admit(&self, world: &World, access: Access) {
        match access {
            Access::Clock => self.spoil("it read the clock"),
            Access::NewLock(_) => self.spoil("its lock file was not complete"),
            Access::Build([_, ..]) if world.settings().has_feature("impure-derivations") => {
                self.spoil("it read what an impure derivation may have built");
            }
            Access::StorePath(path) => self.with(|record| _ = record.paths.insert(path.clone())),
            _ => {}
        }
    }
}

/// A machine whose answers a recorder hears.
pub(crate) struct Recording<M>(pub M, pub Recorder);

impl<M: Machine> Machine for Recording<M> {
    fn read(&self, path: &Path, last: Link, limit: u64) -> io::Result<Vec<u8>> {
        self.1.observe(
            || self.1.contents(path, last, limit),
            || self.0.read(path, last, limit),
            |it| digest(it, nix_exec_store::Hash::sha256),
        )
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        if self.1.is_on() {
            match status(path, true).filter(is_special_file) {
                Some(_) => _ = self.1.contents(path, Link::Follow, 0),
                None => self.1.digest_contents(path, Link::Follow, u64::MAX),
            }
        }
        self.0.open(path)
    }

    fn file_type(&self, path: &Path, last: Link) -> io::Result<FileType> {
        let kind = self.0.file_type(path, last);
        if self.1.is_on() {
            self.1.add(type_observation(path, last, &kind));
        }
        kind
    }

    fn read_dir(&self, path: &Path) -> io::Result<Listing> {
        fn sorted(listing: &Listing) -> std::collections::BTreeMap<&[u8], u8> {
            listing.iter().map(|(name, kind)| (&name[..], *kind as u8)).collect()
        }
        let question = || Question::Listing(Text::of(path));
        self.1.observe(question, || self.0.read_dir(path), |it| digest(it, sorted))
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        // Whatever is no link has no target, be it there or not.
        let target =
            |it: &io::Result<PathBuf>| Digest::of(it.as_ref().ok().map(|it| it.as_os_str()));
        self.1.observe(|| Question::Target(Text::of(path)), || self.0.read_link(path), target)
    }

    fn variable(&self, name: &OsStr) -> Option<OsString> {
        let question = || Question::Variable(Text::of(name));
        self.1.observe(question, || self.0.variable(name), |it| Digest::of(it))
    }

    fn working_folder(&self) -> io::Result<PathBuf> {
        let ask = || self.0.working_folder();
        self.1.observe(|| Question::WorkingFolder, ask, |it| digest(it, |path| path.as_os_str()))
    }

    fn home(&self) -> Option<PathBuf> {
        self.1.observe(|| Question::Home, || self.0.home(), |it| Digest::of(it))
    }
}
