//! `pure-eval` and `restrict-eval`.
//!
//! Under either, evaluation sees only the trees that it has been given: what it has fetched, copied
//! or built, and the lookup path. Of the folders above those it sees just the way down. A symbolic
//! link is followed only through what can be seen, so that not even its target leaks.

mod trees;

use std::cell::{OnceCell, RefCell};
use std::os::unix::ffi::OsStringExt;
use std::sync::{Arc, Mutex};

use bstr::ByteSlice;
use nix_exec_base::threads::lock;
use nix_exec_base::{Settings, links};
use nix_exec_evaluator::{Error, Path, Result};
use nix_exec_transfer::http::redact;
use percent_encoding::percent_decode_str;

use super::layer::{Given, Prefetcher};
use super::locate::Target;
use super::{Access, Asker, IntoEval, Layer, Link, World, is_url, os_path};
use trees::Trees;

const PURE: &str = "in pure evaluation mode (use '--impure' to override)";
const RESTRICTED: &str = "in restricted mode";

pub(crate) struct Confinement {
    is_pure: bool,
    is_restricted: bool,
    /// The thread that compiles ahead looks at it too.
    visible: Arc<Mutex<Trees>>,
    /// What effects have yielded. They are not confined, so links in these lead anywhere.
    yielded: RefCell<Trees>,
    /// Set once `visible` has the lookup path.
    has_lookup_path: OnceCell<()>,
}

impl Confinement {
    /// The layer that the settings ask for, if any.
    pub fn of(settings: &Settings) -> nix_exec_base::Result<Option<Self>> {
        let (is_pure, is_restricted) = (settings.pure_eval()?, settings.restrict_eval()?);
        Ok((is_pure || is_restricted).then(|| {
            let (visible, yielded, has_lookup_path) = Default::default();
            Self { is_pure, is_restricted, visible, yielded, has_lookup_path }
        }))
    }

    fn forbidden(&self, path: &[u8]) -> Error {
        let mode = if self.is_pure { PURE } else { RESTRICTED };
        Error::other(format!("access to absolute path '{}' is forbidden {mode}", path.as_bstr()))
    }

    /// Makes `path` visible; and if it is in the store, all that its store path refers to.
    fn show_with_closure(&self, world: &World, path: &[u8]) -> Result<()> {
        if let Some((object, _)) = world.split_store_path(path)? {
            let store = world.resources.store.store().into_eval()?;
            let valid = store.valid_paths(&[object].into()).into_eval()?;
            for info in store.closure(&valid).into_eval()? {
                lock(&self.visible).add(store.dir().print(&info.path).as_bytes());
            }
        }
        lock(&self.visible).add(path);
        Ok(())
    }

    /// Where `path` leads, or else the first path on the way there that cannot be seen. `None` if
    /// it leads where anything goes, or nowhere.
    fn trace(&self, world: &World, path: &[u8], last: Link) -> Result<Result<Target, Vec<u8>>> {
        if self.has_lookup_path.set(()).is_ok() {
            for entry in world.lookup_path()?.iter().filter(|entry| !is_url(&entry.place)) {
                self.show_with_closure(world, &Path::normalize(&world.absolute(&entry.place)?))?;
            }
        }
        let yielded = self.yielded.borrow();
        if yielded.contains(path) && !path.contains_str("/..") {
            return Ok(Ok(None));
        }
        let can_see = |path: &[u8]| lock(&self.visible).touches(path) || yielded.touches(path);
        let mut target_of = world.resources.targets_along(path)?;
        let traced = links::resolve(path, last, |step| match can_see(step) {
            true => target_of(step).map_err(Err),
            false => Err(Ok(step.to_vec())),
        });
        Ok(match traced {
            Ok(Some(end)) if !can_see(&end) => Err(end),
            Ok(end) => Ok(end.filter(|end| !yielded.contains(end))),
            Err(unseen) => Err(unseen?),
        })
    }

    fn admit_path(&self, world: &World, path: &[u8], last: Link) -> Result<()> {
        self.trace(world, path, last)?.map(drop).map_err(|unseen| {
            self.forbidden(if path.starts_with(&unseen) { path } else { &unseen })
        })
    }

    /// Under `restrict-eval`, what is fetched must be among `allowed-uris`, or be a visible file.
    fn admit_uri(&self, world: &World, uri: &str) -> Result<()> {
        let decoded: Vec<u8> = percent_decode_str(uri).collect();
        let climbs = decoded.split(|byte| b"/?#".contains(byte)).any(|part| part == b"..");
        let allowed = world.settings().allowed_uris();
        if !self.is_restricted || !climbs && allowed.iter().any(|prefix| is_under(uri, prefix)) {
            return Ok(());
        }
        match decoded.strip_prefix(b"file://") {
            Some(path) if path.starts_with(b"/") && !climbs => {
                // A file's name ends at a query, unless its `?` was escaped.
                let short = path.split(|byte| b"?#".contains(byte)).next().unwrap_or(path);
                [path, short].iter().try_for_each(|it| self.admit_path(world, it, Link::Follow))
            }
            _ => Err(Error::other(format!(
                "access to URI '{}' is forbidden {RESTRICTED}",
                redact(uri)
            ))),
        }
    }
}

/// Whether `uri` is `prefix` or lies below it. `https:` stands for a whole scheme.
fn is_under(uri: &str, prefix: &str) -> bool {
    let is_scheme = prefix.strip_suffix(':').is_some_and(|name| !name.contains([':', '/']));
    uri.strip_prefix(prefix).is_some_and(|rest| {
        rest.is_empty() || rest.starts_with('/') || prefix.ends_with('/') || is_scheme
    })
}

impl Layer for Confinement {
    fn admit(&self, world: &World, access: Access) -> Result<()> {
        let impure = |what: String| Err(Error::other(format!("{what} {PURE}")));
        match access {
            Access::Contents(path, last)
            | Access::Type(path, last)
            | Access::Links(path, last)
            | Access::Tree(path, last) => self.admit_path(world, path, last),
            Access::Listing(path) => self.admit_path(world, path, Link::Follow),
            Access::Home if self.is_pure => impure("cannot resolve '~'".into()),
            Access::StorePathAt(_) if self.is_pure => {
                impure("'builtins.storePath' is not allowed".into())
            }
            Access::Registry(reference, Asker::Code) if self.is_pure => {
                impure(format!("cannot look up the unlocked flake reference '{reference}'"))
            }
            Access::Download(_, None, Asker::Code) if self.is_pure => {
                impure(format!("fetching {access} requires a 'sha256' argument"))
            }
            Access::Download(url, _, Asker::Code) => self.admit_uri(world, url),
            Access::Input(input, Asker::Code) => {
                if self.is_pure && !input.is_locked(world.settings()).into_eval()? {
                    return impure(format!("will not fetch unlocked input {access}"));
                }
                self.admit_uri(world, &input.to_url().into_eval()?)
            }
            _ => Ok(()),
        }
    }

    fn hides(&self, world: &World, access: Access) -> Result<bool> {
        Ok(match access {
            Access::Variable(_) | Access::Channels => true,
            Access::Clock | Access::System | Access::LookupPath => self.is_pure,
            Access::Type(path, last) => self.trace(world, path, last)?.is_err(),
            Access::Tree(path, last) => match self.trace(world, path, last)? {
                Ok(end) => end.is_some_and(|end| !lock(&self.visible).contains(&end)),
                Err(_) => true,
            },
            _ => false,
        })
    }

    fn note(&self, world: &World, given: Given) -> Result<()> {
        match given {
            Given::Object(path) => lock(&self.visible).add(world.dir()?.print(path).as_bytes()),
            Given::Output(path) => {
                self.show_with_closure(world, world.dir()?.print(path).as_bytes())?;
            }
            Given::Yielded(path) if self.yielded.borrow().contains(path) => {}
            Given::Yielded(path) => {
                if world.split_store_path(path)?.is_some() {
                    self.show_with_closure(world, path)?;
                }
                self.yielded.borrow_mut().add(path);
            }
        }
        Ok(())
    }

    #[expect(clippy::disallowed_methods, reason = "it only decides what may be compiled ahead")]
    fn confine(&self, prefetcher: Prefetcher) -> Option<Prefetcher> {
        let visible = self.visible.clone();
        Some(Arc::new(move |path| {
            let traced = links::resolve(path, Link::Follow, |step| {
                lock(&visible).touches(step).then_some(()).ok_or(())?;
                Ok::<_, ()>(os_path(step).read_link().ok().map(|it| it.into_os_string().into_vec()))
            });
            prefetcher(&traced.ok()?.filter(|end| lock(&visible).contains(end))?)
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_allows_only_whole_names() {
        for (uri, prefix, expected) in [
            ("https://a.test/b", "https://a.test", true),
            ("https://a.test/b", "https://a.test/", true),
            ("https://a.tests/b", "https://a.test", false),
            ("https://a.test:8/b", "https://a.test:", false),
            ("github:a/b", "github:", true),
            ("github:ab/c", "github:a", false),
            ("file:///a", "file:///a/", false),
        ] {
            assert_eq!(is_under(uri, prefix), expected, "{uri} under {prefix}");
        }
    }

    #[test]
    fn nothing_is_read_ahead_that_could_not_be_imported() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir(root.join("seen")).unwrap();
        std::os::unix::fs::symlink("../secret.nix", root.join("seen/link.nix")).unwrap();
        let path = |name: &str| root.join(name).into_os_string().into_vec();

        let mut settings = Settings::default();
        settings.set("restrict-eval", "true");
        let layer = Confinement::of(&settings).unwrap().unwrap();
        lock(&layer.visible).add(&path("seen"));
        let prefetcher = layer.confine(Arc::new(|path| Some(path.to_vec()))).unwrap();
        let read = ["seen/a.nix", "seen/link.nix", "secret.nix"].map(|it| prefetcher(&path(it)));
        assert_eq!(read, [Some(path("seen/a.nix")), None, None]);
    }
}
