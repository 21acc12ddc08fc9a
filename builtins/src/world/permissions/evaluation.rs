//! The layer that holds evaluation to the permissions.

use std::cell::OnceCell;
use std::path::Path;
use std::sync::Arc;

use nix_exec_base::settings::SYSTEM_FOLDERS;
use nix_exec_evaluator::Result;

use super::{Grant, Kind, Permissions};
use crate::world::layer::Prefetcher;
use crate::world::{Access, IntoEval, Layer, Link, World, is_url, os_path};

pub(crate) struct Restriction {
    permissions: Arc<Permissions>,
    /// Where the entries of the lookup path lead.
    searched: OnceCell<Vec<Vec<u8>>>,
}

impl Restriction {
    pub fn new(permissions: Arc<Permissions>) -> Self {
        Self { permissions, searched: OnceCell::new() }
    }

    /// Whether `import` has to pass it on its way to the script's own files.
    fn is_on_the_way(&self, path: &Path) -> bool {
        self.permissions.is_in_own_folder(path) && (path.is_dir() || path.is_symlink())
    }

    /// Whether it is among the places where `<name>` and the system's programs are looked for.
    fn is_searched(&self, world: &World, path: &Path) -> bool {
        let searched = self.searched.get_or_init(|| {
            let entries = world.lookup_path().unwrap_or_default().into_iter().map(|it| it.place);
            let places = entries.filter(|it| !is_url(it)).flat_map(|it| world.absolute(&it));
            let places = places.chain(SYSTEM_FOLDERS.iter().map(|it| it.as_bytes().into()));
            let ends = |it: Vec<u8>| {
                [Link::Keep, Link::Follow].map(|last| world.resources.resolve(&it, last))
            };
            places.flat_map(ends).flatten().collect()
        });
        searched.iter().any(|place| path.starts_with(os_path(place)))
    }
}

impl Layer for Restriction {
    fn admit(&self, world: &World, access: Access) -> Result<()> {
        let it = &world.resources;
        it.asking.borrow_mut().effect = None;
        let read = |path: &[u8], last, is_free: &dyn Fn(&Path) -> bool| {
            let wanted = it.grant_for(Kind::Read, path, last);
            wanted.map(|it| Vec::from_iter(it.filter(|it| !it.path().is_some_and(is_free))))
        };
        let wanted = match access {
            Access::Contents(path, last) => read(path, last, &|path| self.is_on_the_way(path))?,
            Access::Type(path, last) => {
                read(path, last, &|path| self.is_on_the_way(path) || self.is_searched(world, path))?
            }
            Access::Listing(path) => read(path, Link::Follow, &|_| false)?,
            Access::Tree(path, last) => read(path, last, &|_| false)?,
            Access::Variable(name) => vec![Grant::of(Kind::Env, name)],
            Access::NewLock(folder) => {
                let file = [folder, b"/flake.lock"].concat();
                Vec::from_iter(it.grant_for(Kind::Write, &file, Link::Follow)?)
            }
            Access::Build(_) => vec![Grant::whole(Kind::Build)],
            // Only a fetch knows what it will come to, so it asks the gate as it goes.
            Access::Download(..) | Access::Input(..) => return it.adopt_store(),
            // The settings and the store; and names, which a refusal would tell anyway.
            Access::Links(..)
            | Access::WorkingFolder
            | Access::Home
            | Access::Clock
            | Access::System
            | Access::LookupPath
            | Access::Channels
            | Access::Registry(..)
            | Access::FlakeFile(_)
            | Access::StorePathAt(_)
            | Access::StorePath(_) => return Ok(()),
        };
        self.permissions.require_once(wanted, &it.asking.borrow()).into_eval()
    }

    fn confine(&self, _: Prefetcher) -> Option<Prefetcher> {
        None
    }
}
