//! Starting what was built.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::process::Command;

use bstr::ByteSlice;
use nix_exec_base::{Context, Error, Result};
use nix_exec_store::sandbox::StoreView;
use nix_exec_store::{Store, StorePath, nar};

use crate::Script;
use crate::entry::Entry;
use crate::locate::locate;
use crate::script::Recipe;
use crate::shell::{Shell, Visit};

/// In the output of a generated recipe: the runtime inputs' `PATH`, the folder of the runtime files
/// and the words of the command, each ended by a NUL. It spares a run the wrapper's shell.
const LAUNCH: &str = "nix-support/nix-script-launch";

/// How an output is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Where it lies.
    Direct,
    /// By its name, in a namespace that shows the store there.
    View,
}

impl Access {
    /// A namespace takes time and gets in the way of `sudo` and `ssh`, so it is only for programs
    /// that hold the names of store paths. Those in the launch file we can translate.
    pub fn of(
        store: &dyn Store,
        script: &Script,
        recipe: &Recipe,
        output: &StorePath,
    ) -> Result<Self> {
        let (Some(_), Some(real)) = (StoreView::of(store), store.real_path(output)) else {
            return Ok(Self::Direct);
        };
        let closure = store.closure(&[output.clone()].into())?;
        if closure.iter().any(|info| info.path != *output && !info.references.is_empty())
            || real.as_os_str().as_bytes().contains(&b':')
        {
            return Ok(Self::View);
        }
        let unused = match recipe {
            Recipe::Generated(_) => vec![real.join(LAUNCH), real.join("bin").join(script.name())],
            Recipe::Own(_) => Vec::new(),
        };
        let mut search =
            Search { wanted: store.dir().as_str().as_bytes(), window: Vec::new(), found: false };
        nar::dump_filtered(&real, &mut search, &mut |path, _| {
            Ok::<_, Error>(!unused.iter().any(|it| it == path))
        })?;
        Ok(if search.found { Self::View } else { Self::Direct })
    }
}

/// Looks for a text in all that is written to it.
struct Search<'a> {
    wanted: &'a [u8],
    window: Vec<u8>,
    found: bool,
}

impl Write for Search<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.window.extend(data);
        self.found |= self.window.contains_str(self.wanted);
        self.window.drain(..self.window.len().saturating_sub(self.wanted.len()));
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// How to enter a script's shell.
#[derive(Clone, Debug, Default)]
pub struct ShellOptions {
    /// Shell code to run instead of reading from the user.
    pub run: Option<OsString>,
    /// Leave out nearly all of the caller's variables, `PATH` among them.
    pub pure: bool,
}

/// A built script, or its shell.
#[derive(Debug)]
pub struct Program {
    invoked: PathBuf,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    Built(Built),
    // Nothing of it is used after a panic.
    Shell(AssertUnwindSafe<Shell>),
}

#[derive(Debug)]
struct Built {
    executable: OsString,
    arguments: Vec<OsString>,
    /// What leads `PATH`.
    path: OsString,
    files: OsString,
    view: Option<StoreView>,
    link: PathBuf,
}

impl Program {
    /// Fails if the output is gone.
    pub(crate) fn load(
        store: &dyn Store,
        script: &Script,
        recipe: &Recipe,
        entry: Entry,
    ) -> Result<Self> {
        let output = PathBuf::from(store.dir().print(&entry.output));
        let fields: Vec<Vec<u8>> = match recipe {
            Recipe::Generated(_) => {
                let file = store.real_path(&entry.output).unwrap_or(output).join(LAUNCH);
                let text = fs::read(&file).at("reading", &file)?;
                text.strip_suffix(b"\0")
                    .unwrap_or_default()
                    .split_str("\0")
                    .map(Vec::from)
                    .collect()
            }
            Recipe::Own(path) => {
                let program = output.join("bin").join(script.name());
                if !locate(store, &program).is_some_and(|file| file.is_file()) {
                    let (path, program) = (path.display(), program.display());
                    return Err(Error::new(format!("'{path}' must build the program '{program}'")));
                }
                vec![Vec::new(), Vec::new(), program.into_os_string().into_vec()]
            }
        };
        let named = Path::new(store.dir().as_str());
        let real = store.real_dir().filter(|_| entry.access == Access::Direct).unwrap_or(named);
        let [named, real] = [named, real].map(|folder| folder.join("").into_os_string().into_vec());
        let mut fields =
            fields.iter().map(|field| OsString::from_vec(field.replace(&named, &real)));
        let (Some(path), Some(files), Some(executable)) =
            (fields.next(), fields.next(), fields.next())
        else {
            return Err(Error::new(format!(
                "'{}' is damaged; repair it with 'nix-exec --as nix-store --repair-path'",
                entry.output
            )));
        };
        let view = StoreView::of(store).filter(|_| entry.access == Access::View);
        let built =
            Built { executable, arguments: fields.collect(), path, files, view, link: entry.link };
        Ok(Self { invoked: script.invoked.clone(), kind: Kind::Built(built) })
    }

    pub(crate) fn shell(script: &Script, shell: Shell) -> Self {
        Self { invoked: script.invoked.clone(), kind: Kind::Shell(AssertUnwindSafe(shell)) }
    }

    /// Whether this process can become the program. Threads that a build left may forbid it.
    pub fn can_replace_process(&self) -> bool {
        !matches!(self.kind, Kind::Built(Built { view: Some(_), .. }))
            || StoreView::can_enter_in_place()
    }

    /// Replaces this process with the script. It returns only if that fails.
    pub fn run(self, arguments: &[OsString]) -> Error {
        match self.kind {
            Kind::Built(built) => built.run(&self.invoked, arguments),
            Kind::Shell(_) => Error::new("a script's shell is entered, and not run"),
        }
    }

    /// Replaces this process with the shell that [`Goal::Shell`](crate::Goal::Shell) gave.
    pub fn enter_shell(self, options: &ShellOptions) -> Error {
        let Kind::Shell(shell) = self.kind else {
            return Error::new("a built script is run, and not entered");
        };
        let is_interactive = options.run.is_none() && io::stdin().is_terminal();
        let piped = || (!is_interactive).then(|| r#""$BASH""#.into());
        let exit = shell.enter(&Visit {
            command: options.run.clone().or_else(piped),
            only_execs: false,
            is_interactive,
            is_pure: options.pure,
            kept: Vec::new(),
            variables: vec![
                ("SCRIPT_FILE", Some(self.invoked.into())),
                ("RUNTIME_FILES_ROOT", None),
            ],
        });
        match exit.report.to_str_lossy().trim_end() {
            "" => Error::new("interrupted"),
            report => Error::new(report.trim_start_matches("error: ")),
        }
    }
}

impl Built {
    fn run(self, invoked: &Path, arguments: &[OsString]) -> Error {
        let mut command = Command::new(&self.executable);
        command.args(&self.arguments).args(arguments).env("SCRIPT_FILE", invoked);
        // An interpreter finds its own files by its name.
        if self.arguments.is_empty() {
            command.arg0(invoked.file_name().unwrap_or_default());
        }
        if !self.path.is_empty() {
            let outer = std::env::var_os("PATH").filter(|outer| !outer.is_empty());
            let folders = Vec::from_iter([self.path].into_iter().chain(outer));
            command.env("PATH", folders.join(OsStr::new(":")));
        }
        match self.files.is_empty() {
            true => command.env_remove("RUNTIME_FILES_ROOT"),
            false => command.env("RUNTIME_FILES_ROOT", &self.files),
        };
        let viewed = self.view.map_or(Ok(()), |view| view.apply_untried(&mut command, None));
        let error = viewed.err().unwrap_or_else(|| command.exec().into());
        // The machine may have changed under it: a program is gone, or namespaces are forbidden.
        _ = fs::remove_file(&self.link);
        error.context(format_args!(
            "starting '{}' for '{}'",
            self.executable.display(),
            invoked.display()
        ))
    }
}
