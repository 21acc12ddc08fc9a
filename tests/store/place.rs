//! A home folder with a store in it, and a user to run things there.

use std::cell::Cell;
use std::fs;
use std::io::{Seek, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::daemons::{Stand, Way};
use crate::support::sshd::SSH_OPTIONS;
use crate::support::{NIX_EXEC, TEMPORARY, answers, installed};

const NOBODY: u32 = 65534;
pub const FEATURES: [&str; 2] =
    ["--extra-experimental-features", "ca-derivations dynamic-derivations"];

pub struct Place {
    pub home: PathBuf,
    /// The value of `--store`.
    pub store: String,
    /// Where its paths lie.
    pub store_folder: PathBuf,
    /// Who runs the product, if not we.
    user: Option<u32>,
}

/// Runs `test` on a folder store, whose paths are named in `/nix/store`. Building there takes namespaces.
pub fn with_folder_store(test: impl Fn(&Place)) {
    for_each_user(test, |_| {});
}

/// Runs `test` on a store whose paths are named where they lie, which works on any machine.
pub fn with_plain_store(test: impl Fn(&Place)) {
    for_each_user(test, |place| {
        place.store = format!("local?store={0}/store&state={0}/state", place.home.display());
        place.store_folder = place.home.join("store");
    });
}

/// Runs `test` on the store that a user gets by default.
pub fn with_embedded_store(test: impl Fn(&Place)) {
    for_each_user(test, |place| {
        place.store = "embedded".to_owned();
        place.store_folder = place.home.join(".local/share/nix-exec/root/nix/store");
    });
}

thread_local! {
    /// While this is set, a test gets a new daemon whatever kind of store it asks for.
    pub static DAEMON: Cell<Option<Way>> = const { Cell::new(None) };
}

fn for_each_user(test: impl Fn(&Place), choose_store: impl Fn(&mut Place)) {
    let we_are_root = rustix::process::geteuid().is_root();
    if let Some(way) = DAEMON.get() {
        let mut place =
            Place::new((we_are_root && matches!(way, Way::Socket(_))).then_some(NOBODY));
        let _stand = Stand::new(way, &mut place);
        return test(&place);
    }
    let run = |user| {
        let mut place = Place::new(user);
        choose_store(&mut place);
        test(&place);
    };
    run(None);
    if we_are_root {
        eprintln!("again, as an ordinary user");
        answers::rewind();
        run(Some(NOBODY));
    }
}

impl Place {
    fn new(user: Option<u32>) -> Self {
        let home =
            tempfile::TempDir::with_prefix(TEMPORARY).unwrap().keep().canonicalize().unwrap();
        fs::set_permissions(&home, fs::Permissions::from_mode(0o755)).unwrap();
        // Another user may not be able to reach the build folder.
        let (built, program) = (NIX_EXEC, home.join("nix-exec"));
        if fs::hard_link(built, &program).is_err() {
            Command::new("cp").arg(built).arg(program).ok();
        }
        let place = Self {
            store: format!("{}/root", home.display()),
            store_folder: home.join("root/nix/store"),
            home,
            user,
        };
        place.write("prelude.nix", include_str!("prelude.nix"));
        place.write("tmp/.keep", "");
        place
    }

    /// Writes a file below the home folder, for the user.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.home.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        for made in path.ancestors().take_while(|made| made.starts_with(&self.home)) {
            std::os::unix::fs::chown(made, self.user, self.user).unwrap();
        }
        path
    }

    /// Gives the user what the reference made.
    pub fn hand_over(&self, name: &str) {
        if let Some(user) = self.user {
            Command::new("chown")
                .args(["-hR", &format!("{user}:{user}")])
                .arg(self.home.join(name))
                .ok();
        }
    }

    fn isolated(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.home).stdin(Stdio::null()).env_clear();
        command.envs([
            ("HOME", &self.home),
            ("NIX_CONF_DIR", &self.home),
            ("TMPDIR", &self.home.join("tmp")),
        ]);
        command.envs(std::env::vars_os().filter(|(name, _)| name == "NIX_EXEC_GC_STRESS"));
        command.envs([
            ("PATH", "/usr/bin:/bin"),
            ("NIX_SSHOPTS", SSH_OPTIONS),
            ("NIX_CONFIG", "substituters =\nbuild-users-group ="),
        ]);
        command
    }

    /// Any program, as the user.
    pub fn program(&self, program: impl AsRef<Path>) -> Command {
        let mut command = self.isolated(program.as_ref());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn tool_on(&self, store: &str, tool: &str) -> Command {
        let mut command = self.program(self.home.join("nix-exec"));
        command.args(["--as", tool, "--store", store]);
        command
    }

    pub fn nix_store(&self, args: &[&str]) -> Command {
        match (DAEMON.get(), args) {
            (Some(way), ["--gc" | "--delete" | "--verify", ..]) => {
                self.daemons_own(way, "nix-store")
            }
            _ => self.tool_on(&self.store, "nix-store"),
        }
        .with(args)
    }

    /// A tool of the Nix that the daemon belongs to, working on its store directly.
    pub fn daemons_own(&self, way: Way, tool: &str) -> Command {
        let root = self.store_folder.ancestors().nth(2).unwrap().to_str().unwrap();
        self.isolated(&way.release().bin().join(tool)).with(&["--store", root])
    }

    /// `nix-build` of `expression`, with the prelude in scope and no link.
    pub fn build(&self, expression: &str) -> Command {
        self.tool_on(&self.store, "nix-build").with(&[
            "--no-out-link",
            "-E",
            &in_prelude(expression),
        ])
    }

    pub fn instantiate(&self, expression: &str) -> Command {
        self.tool_on(&self.store, "nix-instantiate").with(&["-E", &in_prelude(expression)])
    }

    /// A script that yields `body`, with `lib`, `lib.io` and the prelude in scope.
    pub fn script(&self, options: &[&str], body: &str) -> Command {
        let script = format!("{{ args, lib }}: with lib; with lib.io; {}", in_prelude(body));
        self.program(self.home.join("nix-exec"))
            .with(&["--store", &self.store])
            .with(options)
            .with(&["-E", &script])
    }

    /// A tool of the reference Nix, run by us. Its builders see what the prelude's `sh` asks for.
    pub fn reference(&self, store: &str, tool: &str) -> Command {
        let mut command = self.isolated(&installed(&format!("reference/bin/{tool}")));
        command.env("HOME", self.home.join("reference"));
        command.with(&["--store", store, "--option", "sandbox-paths", "/bin? /lib? /lib64? /usr?"])
    }

    /// Where the store path `path` lies.
    pub fn real(&self, path: &str) -> PathBuf {
        self.store_folder.join(Path::new(path).file_name().unwrap())
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.real(path)).unwrap()
    }

    /// Overwrites the file `path` of the store, and so every hard link to it.
    pub fn scribble(&self, path: impl AsRef<Path>, contents: &str) {
        let mode = path.as_ref().metadata().unwrap().permissions();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        fs::write(&path, contents).and_then(|()| fs::set_permissions(&path, mode)).unwrap();
    }

    /// Has the reference verify a store that [`with_plain_store`] made.
    pub fn verify_by_reference(&self) {
        let mut verify = self.reference(&self.store, "nix-store");
        let said = verify.args(["--verify", "--check-contents"]).ok().err;
        assert!(!said.contains("disappeared"), "{said}");
        ["state", "store"].into_iter().for_each(|folder| self.hand_over(folder));
    }

    /// The names of what is in the store's folder, without their hashes, sorted.
    pub fn contents(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.store_folder).into_iter().flatten();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let names = names.filter(|name| name != ".links");
        let mut names: Vec<_> =
            names.map(|name| name.get(33..).unwrap_or(&name).to_owned()).collect();
        names.sort();
        names
    }

    pub fn verify(&self) {
        let said = self.nix_store(&["--verify", "--check-contents"]).ok().err;
        assert!(!said.contains("disappeared"), "{said}");
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        nix_exec_store::fs::remove_tree(&self.home).unwrap();
    }
}

pub fn in_prelude(expression: &str) -> String {
    format!("with import ./prelude.nix; {expression}")
}

pub struct Ran {
    pub status: Option<i32>,
    pub bytes: Vec<u8>,
    /// Standard output, without the end of its last line.
    pub out: String,
    pub err: String,
}

pub trait Run {
    fn with(self, args: &[&str]) -> Self;
    fn fed(self, input: &[u8]) -> Self;
    fn ran(&mut self) -> Ran;

    #[track_caller]
    fn ok(&mut self) -> Ran {
        let ran = self.ran();
        assert_eq!(ran.status, Some(0), "{}", ran.err);
        ran
    }

    /// It must end with `status`, and say `complaint`.
    #[track_caller]
    fn fails(&mut self, status: i32, complaint: &str) -> Ran {
        let ran = self.ran();
        assert!(
            ran.status == Some(status) && ran.err.contains(complaint),
            "status {:?}: {}",
            ran.status,
            ran.err
        );
        ran
    }
}

impl Run for Command {
    fn with(mut self, args: &[&str]) -> Self {
        self.args(args);
        self
    }

    fn fed(mut self, input: &[u8]) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input).and_then(|()| file.rewind()).unwrap();
        self.stdin(file);
        self
    }

    fn ran(&mut self) -> Ran {
        let output = self.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end_matches('\n').to_owned();
        Ran {
            status: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
            bytes: output.stdout.clone(),
        }
    }
}

#[track_caller]
pub fn eventually(what: &str, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// An argument for `sleep` that is long and that no other test uses.
pub fn long_nap(place: &Place) -> String {
    format!("600.{}", place.home.metadata().unwrap().ino())
}

/// How many processes are in `sleep NAP`.
pub fn nappers(nap: &str) -> usize {
    let command_lines = fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| fs::read(entry.ok()?.path().join("cmdline")).ok());
    command_lines.filter(|line| *line == format!("sleep\0{nap}\0").as_bytes()).count()
}
