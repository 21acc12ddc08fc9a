//! Finds a stage's program, and the view of the store that it must run in.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Component, Path, PathBuf};

use nix_exec_base::reason;
use nix_exec_evaluator::{Error, Result};
use nix_exec_store::sandbox::StoreView;
use rustix::fs::Access;
use rustix::io::Errno;

use super::command::Stage;
use super::reexec::HISTORY;
use crate::effects::data::Text;
use crate::effects::files::identity;
use crate::effects::request::Services;
use crate::world::{Fence, IntoEval, Kind, Link, PROCESS, STORE, may_mention_store, os_path};

/// A program that is yet to be found.
pub(crate) struct Program {
    pub name: Text,
    /// The `PATH` to search, if not ours.
    path: Option<Text>,
    pub cwd: PathBuf,
}

impl Program {
    pub fn named(name: Text) -> Self {
        Self { name, path: None, cwd: PathBuf::new() }
    }

    /// The first file that may be run under its name.
    pub fn find(&self, services: &Services) -> Result<Option<PathBuf>> {
        for file in self.candidates(|| services.resources.machine.variable("PATH".as_ref())) {
            if let Ok((real, status)) = services.find(file.as_os_str().as_bytes(), Link::Follow)?
                && status.is_file()
                && rustix::fs::access(real, Access::EXEC_OK).is_ok()
            {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }

    /// As [`find`](Self::find), for any thread. It does not look into a diverted store.
    pub fn find_on_host(&self) -> Option<PathBuf> {
        let mut files = self.candidates(|| std::env::var_os("PATH")).into_iter();
        files.find(|file| file.is_file() && rustix::fs::access(file, Access::EXEC_OK).is_ok())
    }

    /// Returns the places where it is looked for, in order.
    fn candidates(&self, our_path: impl FnOnce() -> Option<OsString>) -> Vec<PathBuf> {
        let path = match self.name.contains(&b'/') {
            true => Text::default(),
            false => (self.path.clone().or_else(|| our_path().map(Text::of)))
                .unwrap_or(Text::of("/bin:/usr/bin")),
        };
        let directories = std::env::split_paths(&path);
        directories.map(|directory| self.cwd.join(directory).join(self.name.as_path())).collect()
    }
}

impl Stage {
    fn program(&self) -> &Path {
        self.argv[0].as_path()
    }

    fn folder(&self) -> &Path {
        os_path(self.cwd.as_deref().unwrap_or_default())
    }

    /// Its program's file, unless that is looked for in `PATH`.
    fn file(&self) -> Option<Text> {
        self.argv[0].contains(&b'/').then(|| Text::of(self.folder().join(self.program())))
    }

    /// With the status that a shell gives.
    pub fn cannot_run(&self, error: impl Into<io::Error>) -> Error {
        let (error, program) = (error.into(), self.program().display());
        let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
        let lost_in = self.cwd.as_ref().filter(|cwd| !cwd.as_path().is_dir());
        let place = lost_in.map(|cwd| format!(" in '{cwd}'")).unwrap_or_default();
        PROCESS.with_status(format!("cannot run '{program}'{place}: {}", reason(error)), status)
    }

    /// Fails as starting it would, if that is plain beforehand.
    pub fn check(&self, services: &Services) -> Result<()> {
        if let Some(cwd) = &self.cwd {
            let (_, status) =
                services.find(cwd, Link::Follow)?.map_err(|error| self.cannot_run(error))?;
            if !status.is_dir() {
                return Err(self.cannot_run(Errno::NOTDIR));
            }
        }
        let has_path = self.own_path().map_or(!self.clear_env, Option::is_some);
        if has_path { self.find_program(services).map(drop) } else { Ok(()) }
    }

    fn own_path(&self) -> Option<&Option<Text>> {
        self.env.iter().rfind(|(name, _)| **name == *b"PATH").map(|(_, path)| path)
    }

    pub fn sought(&self) -> Program {
        let path = self.own_path().cloned().flatten();
        Program { name: self.argv[0].clone(), path, cwd: self.folder().into() }
    }

    fn find_program(&self, services: &Services) -> Result<PathBuf> {
        if let Some(found) = self.sought().find(services)? {
            return std::path::absolute(found).map_err(|error| self.cannot_run(error));
        }
        let our_path = || services.resources.machine.variable("PATH".as_ref());
        for file in self.sought().candidates(our_path) {
            if services.find(file.as_os_str().as_bytes(), Link::Follow)?.is_ok() {
                return Err(self.cannot_run(Errno::ACCESS));
            }
        }
        Err(self.cannot_run(Errno::NOENT))
    }

    /// A package is a folder, which the system would only call "Permission denied".
    pub fn refuse_folder(&self, services: &Services) -> Result<()> {
        const SHOWN: usize = 20;
        let Some(file) = self.file() else { return Ok(()) };
        let found = services.find(&file, Link::Follow)?;
        let Some((real, _)) = found.ok().filter(|(_, status)| status.is_dir()) else {
            return Ok(());
        };
        services.resources.adopt_store()?;
        let Ok(folder) = services.resources.guard.file(Kind::Read, &real) else {
            return Err(self.cannot_run(io::Error::other("it is a folder")));
        };
        let bin = services.resources.guard.file(Kind::Read, &folder.join("bin"));
        let entries = bin.iter().flat_map(|bin| bin.read_dir()).flatten().flatten();
        let mut names =
            Vec::from_iter(entries.map(|it| format!("'bin/{}'", it.file_name().display())));
        names.sort();
        if names.len() > SHOWN {
            names.splice(SHOWN.., ["…".into()]);
        }
        let why = match names.is_empty() {
            true => "it is a folder, with no programs in 'bin'".into(),
            false => format!("it is a folder; its programs are {}", names.join(", ")),
        };
        Err(self.cannot_run(io::Error::other(why)))
    }

    /// The view of the store that it must run in, if it or its `input` mentions a path that lies
    /// elsewhere than it is named, or if a link leads its program or its folder to one.
    pub fn view(&self, services: &Services, input: Option<&Text>) -> Result<Option<StoreView>> {
        if self.foreign_paths {
            return Ok(None);
        }
        let (resources, file) = (&services.resources, self.file());
        let mut behind_links = Vec::new();
        for path in file.iter().chain(&self.cwd) {
            if !path.is_empty() && !path.as_path().exists() {
                behind_links
                    .push(Text(resources.resolve(&resources.absolute(path)?, Link::Follow)?));
            }
        }
        let values = self.env.iter().filter_map(|(_, value)| value.as_ref());
        let texts =
            self.argv.iter().chain(values).chain(&self.cwd).chain(input).chain(&behind_links);
        let suspects: Vec<_> = texts.filter(|text| may_mention_store(text)).collect();
        if suspects.is_empty() {
            return Ok(None);
        }
        let store = resources.store.store().failing_as(STORE)?.as_ref();
        let mentioned = suspects.iter().flat_map(|text| store.dir().mentioned_in(text)).collect();
        let store = store.mirror(&mentioned).failing_as(STORE)?.unwrap_or(store);
        Ok(StoreView::of(store).filter(|view| mentioned.iter().any(|path| view.shows(path))))
    }

    /// Returns what `PWD` must be changed to, if ours would not name the stage's working directory.
    /// Programs such as make trust that variable, since a shell keeps it right.
    fn corrected_pwd(&self) -> Option<PathBuf> {
        let ours = PathBuf::from(std::env::var_os("PWD")?);
        let identity_of = |path: &Path| path.metadata().ok().as_ref().map(identity);
        let is_right = ours.is_absolute() && identity_of(&ours) == identity_of(".".as_ref());
        if is_right && self.cwd.is_none() {
            return None;
        }
        let start = if is_right { ours } else { std::env::current_dir().ok()? };
        let directory = PathBuf::from_iter(start.join(self.folder()).components());
        match directory.components().any(|part| part == Component::ParentDir) {
            true => Some(directory.canonicalize().unwrap_or(directory)),
            false => Some(directory),
        }
    }

    /// All of it but its streams. No shell reads it.
    pub fn to_std(
        &self,
        services: &Services,
        view: Option<&StoreView>,
    ) -> Result<std::process::Command> {
        let (resources, mut command, mut fence) =
            (&services.resources, std::process::Command::new(self.program()), None);
        if let Some(permissions) = &resources.guard.0 {
            // It may get no `PATH`, and must be the program that was granted.
            let program = self.find_program(services)?;
            command = std::process::Command::new(&program);
            command.arg0(self.program());
            let wanted = resources.grant_to_run(&self.argv[0], &program)?;
            resources.adopt_store()?;
            let store = Path::new(resources.dir()?.as_str());
            let new =
                Fence::new(permissions, wanted, store, &resources.config().log).into_eval()?;
            fence.insert(new).limit_variables(&mut command);
        }
        command.args(&self.argv[1..]);
        if self.clear_env {
            command.env_clear();
        } else {
            if std::env::var_os(HISTORY).is_some() {
                command.env_remove(HISTORY);
            }
            if fence.as_ref().is_none_or(|fence| fence.passes_on("PWD"))
                && let Some(directory) = self.corrected_pwd()
            {
                command.env("PWD", directory);
            }
        }
        for (name, value) in &self.env {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        match (view, self.cwd.as_deref().map(os_path)) {
            (Some(view), cwd) => view
                .apply(&mut command, cwd)
                .map_err(|error| PROCESS.with_status(error.to_string(), 126))?,
            (None, Some(cwd)) => _ = command.current_dir(cwd),
            (None, None) => {}
        }
        fence.into_iter().for_each(|fence| fence.surround(&mut command));
        Ok(command)
    }
}
