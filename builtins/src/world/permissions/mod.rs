//! `--restrict`, `--allow` and `--ask`.
//!
//! [`Permissions`] holds what is granted, for all of a script's evaluators. Evaluation and effects
//! each have a layer that [`require`](Permissions::require)s what is about to be done. Three things
//! then hold the doing to that: files are opened through a [`Guard`], fetches and builds pass a
//! [`Gate`](nix_exec_base::gate::Gate), and programs start behind a [`Fence`].

mod ask;
mod builds;
mod evaluation;
mod fence;
mod filter;
mod gate;
mod grant;
mod guard;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use nix_exec_base::{Error, ErrorKind, Result, lock};
use nix_exec_store::is_signed_by_cache;

use super::{IntoEval, Link, Resources, complain};
use ask::Answer;
pub(crate) use builds::Realiser;
pub(crate) use evaluation::Restriction;
pub(crate) use fence::Fence;
pub(crate) use grant::{Grant, Kind};
pub(crate) use guard::{Guard, Pinned};

/// What a script may do.
pub struct Permissions {
    asks: bool,
    /// Programs may start even where the kernel cannot hold them.
    waives_fence: bool,
    /// That of the script. Until it has been read, all that happens is at the user's word.
    folder: OnceLock<PathBuf>,
    grants: Mutex<Grants>,
    /// The temporary directory of the script's programs, once one has started.
    temporary: Mutex<Option<PathBuf>>,
}

#[derive(Default)]
struct Grants {
    /// By a flag, or by "always".
    lasting: Vec<Grant>,
    /// By "yes". An effect that needs one again asks again.
    once: Vec<Grant>,
    /// The store, and the folders that were made for the script.
    own: Vec<Grant>,
    has_news: bool,
}

/// Who needs a permission.
#[derive(Clone, Default)]
pub(crate) struct Asking {
    /// An effect's name and its request. Without them it is evaluation.
    pub effect: Option<(&'static str, String)>,
    /// Like `at FILE:LINE:COLUMN`.
    pub place: Option<String>,
}

impl Asking {
    fn name(&self) -> String {
        self.effect.as_ref().map_or("evaluation".into(), |(name, _)| format!("'{name}'"))
    }
}

impl Permissions {
    /// Those of the flags `--allow`, `--ask` and `--allow-unconfined`.
    pub fn new(allowed: &[OsString], asks: bool, waives_fence: bool) -> Result<Arc<Self>> {
        let mut grants = Grants::default();
        for text in allowed {
            let doing = format!("cannot read '--allow {}'", text.display());
            grants.lasting.extend(Grant::parse(text.as_bytes()).map_err(|it| it.context(doing))?);
        }
        let folder = OnceLock::new();
        let temporary = Mutex::default();
        Ok(Arc::new(Self { asks, waives_fence, folder, grants: grants.into(), temporary }))
    }

    /// Prints the flags that would have sufficed, if the user has granted anything by an answer.
    pub fn summarise(&self) {
        let mut grants = lock(&self.grants);
        if std::mem::take(&mut grants.has_news) {
            let flags = grant::flags(&[&grants.lasting[..], &grants.once].concat());
            complain(format!("to run without these questions, pass {flags}\n").as_bytes());
        }
    }

    /// Ends the script's run: removes its programs' temporary directory, and [summarises](Self::summarise).
    pub fn finish(&self) {
        if let Some(directory) = lock(&self.temporary).take() {
            _ = nix_exec_store::fs::remove_tree(&directory);
        }
        self.summarise();
    }

    /// Says what a program was granted, for a message about its failure.
    pub(crate) fn explain_failure(&self) -> String {
        let grants = lock(&self.grants);
        let felt_by_programs =
            |grant: &&Grant| !matches!(grant.kind, Kind::Run | Kind::Build | Kind::Dlopen);
        let felt = Vec::from_iter(grants.lasting.iter().filter(felt_by_programs).cloned());
        let granted = match felt.is_empty() {
            true => "no files, no network and no variables".into(),
            false => format!("only {}", grant::flags(&felt)),
        };
        let mut text = format!("\nThe restriction may be why: the program was granted {granted}");
        if grants.once.iter().any(|grant| felt_by_programs(&grant)) {
            text += "\nWhat you have allowed with 'yes' is not passed on to programs; 'always' is";
        }
        if let Some(directory) = self.write_only_directory(&grants) {
            let flag = grant::flags(&[Grant::of(Kind::Read, directory)]);
            text += &format!("\nIt can rename no file unless you also pass {flag}");
        }
        text
    }

    /// Returns a directory that only this script and its programs may use.
    fn temporary_directory(&self) -> Result<PathBuf> {
        let mut made = lock(&self.temporary);
        if let Some(directory) = &*made {
            return Ok(directory.clone());
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix("nix-exec-programs-").permissions(PermissionsExt::from_mode(0o700));
        // The user's TMPDIR may be gone or read-only, which must not keep a program from starting.
        let directory = builder.tempdir().or_else(|_| builder.tempdir_in("/tmp"))?.keep();
        [Kind::Read, Kind::Write].into_iter().for_each(|kind| self.adopt(kind, &directory));
        Ok(made.insert(directory).clone())
    }

    pub(super) fn asks(&self) -> bool {
        self.asks
    }

    /// The restriction starts now, for a script in this folder.
    pub(super) fn begin(&self, folder: &Path) {
        self.folder.get_or_init(|| folder.canonicalize().unwrap_or_else(|_| folder.into()));
    }

    fn is_in_own_folder(&self, path: &Path) -> bool {
        self.folder.get().is_some_and(|folder| path.starts_with(folder))
    }

    fn is_free(&self, wanted: &Grant) -> bool {
        let is_own_code = |path: &Path| {
            self.is_in_own_folder(path)
                && path.extension().is_some_and(|it| it == "nix")
                && !path.is_dir()
        };
        self.folder.get().is_none()
            || wanted.kind == Kind::Read && wanted.path().is_some_and(is_own_code)
    }

    /// Whether it is granted, if only once.
    fn holds(&self, wanted: &Grant) -> bool {
        self.is_free(wanted) || lock(&self.grants).all().any(|it| it.covers(wanted))
    }

    /// Fails unless all that is `wanted` is granted, or the user now grants it.
    pub(crate) fn require(&self, mut wanted: Vec<Grant>, asking: &Asking) -> Result<()> {
        // It is held while asking, so that there is one question at a time.
        let mut grants = lock(&self.grants);
        wanted.retain(|it| !self.is_free(it) && !grants.always_cover(it));
        if wanted.is_empty() {
            return Ok(());
        }
        let why = match self.asks.then(|| ask::ask(&wanted, asking)) {
            None => "",
            Some(Err(_)) => ", and there is no terminal to ask on",
            Some(Ok(Answer::No)) => ", which was refused",
            Some(Ok(answer)) => {
                grants.has_news = true;
                match answer {
                    Answer::Always => grants.lasting.extend(wanted),
                    _ => grants.once.extend(wanted),
                }
                return Ok(());
            }
        };
        Err(refusal(&asking.name(), &wanted, why))
    }

    /// The same for evaluation and fetches, which come to one thing many times over.
    fn require_once(&self, mut wanted: Vec<Grant>, asking: &Asking) -> Result<()> {
        wanted.retain(|it| !self.holds(it));
        self.require(wanted, asking)
    }

    /// Grants a folder that is the script's anyway.
    fn adopt(&self, kind: Kind, folder: &Path) {
        let folder = folder.canonicalize().unwrap_or_else(|_| folder.into());
        let (own, new) = (&mut lock(&self.grants).own, Grant::of(kind, folder));
        if !own.iter().any(|it| it.covers(&new)) {
            own.retain(|it| it.path().is_some_and(Path::exists));
            own.push(new);
        }
    }
}

impl Grants {
    fn standing(&self) -> impl Iterator<Item = &Grant> {
        self.lasting.iter().chain(&self.own)
    }

    /// Whether it is granted for more than one effect.
    fn always_cover(&self, wanted: &Grant) -> bool {
        self.standing().any(|grant| grant.covers(wanted))
    }

    fn all(&self) -> impl Iterator<Item = &Grant> {
        self.standing().chain(&self.once)
    }
}

/// Like "read 'a' and to run 'b'".
fn listed(grants: &[Grant]) -> String {
    Vec::from_iter(grant::fewest(grants).into_iter().map(Grant::to_string)).join(" and to ")
}

fn refusal(who: &str, wanted: &[Grant], why: &str) -> Error {
    let (what, flags) = (listed(wanted), grant::flags(wanted));
    let message = format!("{who} needs permission to {what}{why}; to grant it, pass {flags}");
    Error::with_kind(ErrorKind::Refused, message)
}

impl Resources {
    /// What it takes to use the file that a script knows as `path`.
    pub(crate) fn grant_for(
        &self,
        kind: Kind,
        path: &[u8],
        last: Link,
    ) -> nix_exec_evaluator::Result<Option<Grant>> {
        if path.is_empty() || guard::is_standard(kind, super::os_path(path), last) {
            return Ok(None);
        }
        let path = self.resolve(&self.absolute(path)?, last)?;
        if kind == Kind::Read && self.split_store_path(&path)?.is_some() {
            return self.adopt_store().and(Ok(None));
        }
        Ok(Some(Grant::of(kind, super::os_path(&path))))
    }

    /// What it takes to run the `file` that was found for the program `name`.
    pub(crate) fn grant_to_run(
        &self,
        name: &[u8],
        file: &Path,
    ) -> nix_exec_evaluator::Result<Grant> {
        let file = self.absolute(file.as_os_str().as_bytes())?;
        let real = self.resolve(&file, Link::Follow)?;
        let entry = self.resolve(&file, Link::Keep)?;
        // The store's name for the program counts, and not that of a link which the script has made.
        if let Some((object, [b'/', ..])) = self.split_store_path(&entry)?
            && let Some(signed_name) = super::os_path(&entry).file_name()
        {
            let store = self.store.store().into_eval()?;
            if let Some(info) = store.path_info(&object).into_eval()?
                && is_signed_by_cache(self.config(), store.dir(), &info).into_eval()?
            {
                return Ok(Grant::signed_program(signed_name, super::os_path(&real)));
            }
        }
        Ok(Grant::program(name, super::os_path(&real)))
    }

    /// Lets the store's files be read, by their names and by their real paths.
    pub(crate) fn adopt_store(&self) -> nix_exec_evaluator::Result<()> {
        if self.guard.is_on() {
            let store = self.store.unflushed().into_eval()?.as_ref();
            let mirror = store.mirror(&Default::default()).into_eval()?.unwrap_or(store);
            let named = Path::new(store.dir().as_str());
            mirror
                .real_dir()
                .into_iter()
                .chain([named])
                .for_each(|it| self.guard.adopt(Kind::Read, it));
        }
        Ok(())
    }
}
