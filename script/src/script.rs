//! A script on disk, and the files that are built with it.

use std::ffi::OsStr;
use std::fs;
use std::path::{Component, Path, PathBuf};

use nix_exec_base::{Context, Error, Log, Result};

use crate::{Directives, recipe};

/// What is wanted of a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// The program that it builds.
    Run,
    /// Bash, with its packages.
    Shell,
}

/// A script's file, with its directives and the flags merged.
#[derive(Debug)]
pub struct Script {
    /// The name it was asked for by.
    pub(crate) invoked: PathBuf,
    /// The build root, or else the script's folder. No link leads to it.
    pub(crate) folder: PathBuf,
    /// Where the script is in that folder.
    pub(crate) file: PathBuf,
    /// The build sees all of the folder, and not the script alone.
    pub(crate) has_root: bool,
    pub(crate) directives: Directives,
}

/// The Nix code that builds a script.
pub(crate) enum Recipe {
    Generated(Vec<u8>),
    /// The `default.nix` in the build root.
    Own(PathBuf),
}

impl Directives {
    /// Reads the script at `path`, and warns of directives that look misspelt.
    pub fn read(path: &Path, indicator: &str, log: &Log) -> Result<Self> {
        // A pipe could not be read a second time, for the build.
        if !fs::metadata(path).at("reading the script", path)?.is_file() {
            return Err(Error::new(format!("the script '{}' is not a file", path.display())));
        }
        let text = fs::read(path).at("reading the script", path)?;
        let directives = Self::parse(&text, indicator).context(|| path.display())?;
        for complaint in directives.misspellings() {
            log.warn(format_args!("{}: {complaint}", path.display()));
        }
        Ok(directives)
    }
}

impl Script {
    /// The script at `invoked`, which has the directives `written`. A build root among those counts
    /// from the script's folder, and one among the `flags` from the working folder.
    pub fn new(invoked: &Path, mut written: Directives, flags: Directives) -> Result<Self> {
        let real = invoked.canonicalize().at("locating the script", invoked)?;
        let beside = real.parent().unwrap_or(&real);
        written.build_root = written.build_root.map(|root| beside.join(root));
        written.nixpkgs = written.nixpkgs.map(|pin| pin.counted_from(beside)).transpose()?;
        let directives = written.merge(flags);

        let folder = match &directives.build_root {
            Some(root) => root.canonicalize().at("locating the build root", root)?,
            None => beside.to_owned(),
        };
        let Some(file) = real.strip_prefix(&folder).ok().filter(|_| real != folder) else {
            return Err(Error::new(format!(
                "the build root '{}' must be a folder that contains the script '{}'",
                folder.display(),
                real.display()
            )));
        };
        let stays_inside = |part| matches!(part, Component::Normal(_) | Component::CurDir);
        let mut files = directives.runtime_files.iter();
        if let Some(outside) = files.find(|file| !file.components().all(stays_inside)) {
            return Err(Error::new(format!(
                "the runtime file '{}' must be named from the build root down, without '..'",
                outside.display()
            )));
        }
        let has_root = directives.build_root.is_some() || !directives.runtime_files.is_empty();
        Ok(Self { invoked: invoked.into(), file: file.into(), folder, has_root, directives })
    }

    /// A `default.nix` that builds it, for the build root or else for the script's folder.
    pub fn export(&self) -> Result<Vec<u8>> {
        recipe::program(self)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.join(&self.file)
    }

    pub(crate) fn name(&self) -> &OsStr {
        self.file.file_name().unwrap_or_default()
    }

    pub(crate) fn recipe(&self, goal: Goal) -> Result<Recipe> {
        let own = self.folder.join("default.nix");
        Ok(match goal {
            Goal::Shell => Recipe::Generated(recipe::shell(self)),
            Goal::Run if self.has_root && own.exists() => Recipe::Own(own),
            Goal::Run => Recipe::Generated(self.export()?),
        })
    }
}
