//! What effects need, and the layer that refuses what is not granted.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix_exec_evaluator::{Evaluator, Result};
use nix_exec_store::StorePath;
use nix_exec_store::fs::walk::{Visit, Walk};
use rustix::fs::FileType;
use serde_json::Value as Json;

use super::data::Text;
use super::layer::{Call, Layer};
use super::process::Program;
use super::request::Services;
use crate::world::{Asking, Grant, IntoEval, Kind, Link, Permissions, os_path};

/// Something that a request cannot do without. Paths are as the script gave them.
pub(crate) enum Need {
    Read(Text, Link),
    Write(Text, Link),
    /// To write in a folder by confined code, which would otherwise only fail at a link in it.
    WriteThrough(Text),
    Run(Program),
    Load(Text),
    Plain(Grant),
}

impl Need {
    /// The contents of the file that `path` leads to.
    pub fn read(path: &Text) -> Self {
        Self::Read(path.clone(), Link::Follow)
    }

    pub fn write(path: &Text) -> Self {
        Self::Write(path.clone(), Link::Follow)
    }

    /// To build or to substitute. The [`Realiser`](crate::world::Realiser) asks for the rest.
    pub fn build() -> Self {
        Self::Plain(Grant::whole(Kind::Build))
    }

    pub fn everything() -> Vec<Self> {
        Grant::everything().map(Self::Plain).into()
    }

    fn grants(&self, services: &Services) -> Result<Vec<Grant>> {
        let it = &services.resources;
        let file = |kind, path: &[u8], last| it.grant_for(kind, path, last).map(Vec::from_iter);
        match self {
            Self::Read(path, last) => file(Kind::Read, path, *last),
            Self::Write(path, last) => file(Kind::Write, path, *last),
            Self::WriteThrough(folder) => {
                let mut grants = file(Kind::Write, folder, Link::Follow)?;
                let readable = it.guard.file(Kind::Read, folder.as_path());
                for link in readable.iter().flat_map(|pinned| links_in(pinned)) {
                    let link = Text::of(folder.as_path().join(link));
                    let end = it.resolve(&it.absolute(&link)?, Link::Follow)?;
                    if it.split_store_path(&end)?.is_none() {
                        grants.push(Grant::of(Kind::Write, os_path(&end)));
                    }
                }
                Ok(grants)
            }
            Self::Run(program) => match program.find(services)? {
                None if !program.name.contains(&b'/') => {
                    Ok(vec![Grant::of(Kind::Run, &program.name)])
                }
                found => {
                    let path = found.unwrap_or_else(|| program.cwd.join(program.name.as_path()));
                    Ok(vec![it.grant_to_run(&program.name, &path)?])
                }
            },
            Self::Load(path) => file(Kind::Dlopen, path, Link::Follow),
            Self::Plain(grant) => Ok(vec![grant.clone()]),
        }
    }
}

/// Returns the links that lie outside of store objects, relative to the folder.
fn links_in(folder: &Path) -> Vec<PathBuf> {
    let (Ok(mut walk), mut links) = (Walk::new(&folder.join(".")), Vec::new()) else {
        return Vec::new();
    };
    while let Ok(Some(visit)) = walk.advance() {
        match visit {
            _ if StorePath::from_base_name(walk.at.name().as_encoded_bytes()).is_ok() => {}
            Visit::Entry(FileType::Directory) => _ = walk.enter(),
            Visit::Entry(FileType::Symlink) => {
                links.extend(walk.at.path().strip_prefix(folder).map(Path::to_owned))
            }
            _ => {}
        }
    }
    links
}

/// `--restrict`, for effects.
pub(crate) struct Permitting(pub Arc<Permissions>);

impl Layer for Permitting {
    fn before(&self, ev: &Evaluator, call: &Call, request: &Json) -> Result<()> {
        let (services, mut wanted) = (Services::of(ev), Vec::new());
        for need in &call.needs {
            wanted.extend(need.grants(services)?);
        }
        let asking = Asking {
            effect: Some((call.name, super::tracing::brief(request).unwrap_or_default())),
            place: call.place.as_ref().map(|place| format!("at {place}")),
        };
        self.0.require(wanted, &asking).into_eval()?;
        // A fetch may come to need more.
        services.resources.asking.replace(asking);
        if call.may_replace_us {
            self.0.summarise();
        }
        Ok(())
    }
}
