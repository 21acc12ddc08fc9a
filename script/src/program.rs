//! Starting what was built.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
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

/// In the output of a generated recipe: the runtime inputs' `PATH`, the folder of the runtime files
/// and the words of the command, each ended by a NUL. It spares a run the wrapper's shell.
const LAUNCH: &str = "nix-support/nix-script-launch";

/// The variables that a pure shell keeps.
const KEPT: &[&str] =
    &["DISPLAY", "HOME", "LOGNAME", "PAGER", "SHLVL", "TERM", "TMPDIR", "TZ", "USER"];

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
    executable: OsString,
    arguments: Vec<OsString>,
    /// What leads `PATH`.
    path: OsString,
    files: OsString,
    invoked: PathBuf,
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
        let (arguments, invoked) = (fields.collect(), script.invoked.clone());
        Ok(Self { executable, arguments, path, files, invoked, view, link: entry.link })
    }

    /// Whether this process can become the program. Threads that a build left may forbid it.
    pub fn can_replace_process(&self) -> bool {
        self.view.is_none() || StoreView::can_enter_in_place()
    }

    /// Replaces this process with the script. It returns only if that fails.
    pub fn run(self, arguments: &[OsString]) -> Error {
        let mut command = Command::new(&self.executable);
        command.args(&self.arguments).args(arguments);
        // An interpreter finds its own files by its name.
        if self.arguments.is_empty() {
            command.arg0(self.invoked.file_name().unwrap_or_default());
        }
        if !self.path.is_empty() {
            let outer = std::env::var_os("PATH").filter(|outer| !outer.is_empty());
            let folders = Vec::from_iter([self.path.clone()].into_iter().chain(outer));
            command.env("PATH", folders.join(OsStr::new(":")));
        }
        self.exec(command)
    }

    /// Replaces this process with the shell that [`Goal::Shell`](crate::Goal::Shell) gave.
    pub fn enter_shell(self, options: &ShellOptions) -> Error {
        let mut command = Command::new(&self.executable);
        match &options.run {
            Some(code) => command
                .args(["-c", r#". "$1"; eval "set --; $2""#, "bash"])
                .args(&self.arguments)
                .arg(code),
            None if io::stdin().is_terminal() => command.arg("--rcfile").args(&self.arguments),
            None => command.args(["-c", r#". "$1"; exec "$BASH""#, "bash"]).args(&self.arguments),
        };
        if options.pure {
            command
                .env_clear()
                .envs(KEPT.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        }
        command.env("IN_NIX_SHELL", if options.pure { "pure" } else { "impure" });
        self.exec(command)
    }

    fn exec(self, mut command: Command) -> Error {
        command.env("SCRIPT_FILE", &self.invoked);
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
            self.invoked.display()
        ))
    }
}
