//! The sandbox: what a builder sees of the file system, and the namespaces around it.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_int};
use std::fs::File;
use std::io::ErrorKind::{OutOfMemory, WouldBlock};
use std::path::{Component, Path, PathBuf};

use rustix::mount::MountPropagationFlags;

use super::process::{Child, Program, start_in};
use super::shell;
use super::steps::{NewRoot, Step, become_user, c_string};
use nix_exec_base::bail;
use nix_exec_base::{Context, ErrorKind, Result};

/// Who a builder is in its own eyes, as under Nix.
const USER: u32 = 1000;
const GROUP: u32 = 100;

const NAMESPACES: c_int =
    libc::CLONE_NEWUSER | libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWUTS;

/// The file system of one builder, by where each thing appears.
#[derive(Default)]
pub(crate) struct Chroot {
    entries: BTreeMap<PathBuf, Entry>,
    network: bool,
}

enum Entry {
    /// Something of the host's. A `mirror` is where the host has it, and hides our defaults below it.
    Bind {
        source: PathBuf,
        writable: bool,
        mirror: bool,
    },
    File(String),
    Program(&'static [u8]),
    Symlink(&'static str),
    Mount(&'static CStr, String),
}

impl Chroot {
    /// Shows `source`, which no link may lead to, at `at`.
    pub fn bind(&mut self, at: impl Into<PathBuf>, source: PathBuf, writable: bool) {
        self.entries.insert(at.into(), Entry::Bind { source, writable, mirror: false });
    }

    /// Shows at `at` what the host's `source` resolves to, unless something is there already.
    pub fn share(&mut self, at: &Path, source: &Path, writable: bool) -> Result<()> {
        if !at.is_absolute()
            || at.file_name().is_none()
            || at.components().any(|it| it == Component::ParentDir)
        {
            bail!(
                "cannot mount '{}' in the sandbox: it must be an absolute path below '/', without '..'",
                at.display()
            );
        }
        let resolved = source.canonicalize().at("mounting in the sandbox", source)?;
        self.entries.entry(at.components().collect()).or_insert(Entry::Bind {
            source: resolved,
            writable,
            mirror: at == source,
        });
        Ok(())
    }

    fn share_if_present(&mut self, path: impl AsRef<Path>) {
        let _ = self.share(path.as_ref(), path.as_ref(), false);
    }

    fn default_entry(&mut self, at: &str, entry: Entry) {
        self.entries.entry(at.into()).or_insert(entry);
    }

    /// Leaves the builder on the host's network, with what it takes to use that.
    pub fn share_network(&mut self, certificates: Option<&Path>) {
        self.network = true;
        self.default_entry(
            "/etc/nsswitch.conf",
            Entry::File("hosts: files dns\nservices: files\n".into()),
        );
        ["/etc/resolv.conf", "/etc/services", "/etc/hosts"]
            .into_iter()
            .for_each(|it| self.share_if_present(it));
        let bundle = Path::new("/etc/ssl/certs/ca-certificates.crt");
        let _ = self.share(bundle, certificates.unwrap_or(bundle), false);
    }

    /// Adds, where nothing else was put, what every builder has. `home` is its build folder.
    pub fn populate(&mut self, home: &Path, shared_memory: &str, kvm: bool) {
        let home = home.display();
        let users = format!(
            "root:x:0:0:Nix build user:{home}:/noshell\nnixbld:x:{USER}:{GROUP}:Nix build user:{home}:/noshell\nnobody:x:65534:65534:Nobody:/:/noshell\n"
        );
        for (at, entry) in [
            ("/dev/fd", Entry::Symlink("/proc/self/fd")),
            ("/dev/ptmx", Entry::Symlink("/dev/pts/ptmx")),
            ("/dev/pts", Entry::Mount(c"devpts", "newinstance,mode=0620,ptmxmode=0666".into())),
            ("/dev/shm", Entry::Mount(c"tmpfs", format!("size={shared_memory}"))),
            ("/dev/stderr", Entry::Symlink("/proc/self/fd/2")),
            ("/dev/stdin", Entry::Symlink("/proc/self/fd/0")),
            ("/dev/stdout", Entry::Symlink("/proc/self/fd/1")),
            (
                "/etc/group",
                Entry::File(format!("root:x:0:\nnixbld:!:{GROUP}:\nnogroup:x:65534:\n")),
            ),
            ("/etc/hosts", Entry::File("127.0.0.1 localhost\n::1 localhost\n".into())),
            ("/etc/passwd", Entry::File(users)),
        ] {
            self.default_entry(at, entry);
        }
        match super::own_proc() {
            Ok(()) => _ = self.entries.insert("/proc".into(), Entry::Mount(c"proc", String::new())),
            Err(_) => self.bind("/proc", "/proc".into(), true),
        }
        let devices =
            ["/dev/full", "/dev/null", "/dev/random", "/dev/tty", "/dev/urandom", "/dev/zero"];
        devices
            .into_iter()
            .chain(kvm.then_some("/dev/kvm"))
            .for_each(|it| self.share_if_present(it));
        let has_shell = Path::new(shell::SHELL).ancestors().any(|it| self.entries.contains_key(it));
        if !has_shell && let Some(shell) = &*shell::HOSTS {
            self.entries.extend(
                shell.launcher.as_deref().map(|it| (shell::SHELL.into(), Entry::Program(it))),
            );
            for (at, file) in &shell.files {
                let _ = self.share(at, file, false);
            }
        }
    }

    /// Starts `program` in `folder`. `lender` is any folder of the host.
    pub fn start(&self, program: &Program, folder: &Path, lender: &Path) -> Result<(Child, File)> {
        let mut steps = become_user(USER, GROUP);
        steps.push(Step::Hostname);
        steps.extend((!self.network).then_some(Step::Loopback));
        let mut root = NewRoot::new(steps, MountPropagationFlags::PRIVATE, lender)?;
        let mut covered: Option<&Path> = None;
        for (at, entry) in &self.entries {
            let hidden = covered.is_some_and(|above| at.starts_with(above));
            match entry {
                Entry::Bind { source, writable, mirror: false } => {
                    root.bind(at, source, *writable)?
                }
                _ if hidden => {}
                Entry::Bind { source, writable, mirror: true } => {
                    root.bind(at, source, *writable)?;
                    covered = Some(at);
                }
                Entry::File(contents) => root.file(at, contents.as_bytes())?,
                Entry::Program(contents) => {
                    root.file(at, contents)?;
                    root.steps.push(Step::Mode(c_string(at)?, 0o555));
                }
                Entry::Symlink(target) => root.symlink(at, Path::new(target))?,
                Entry::Mount(kind, options) => root.mount(at, kind, options)?,
            }
        }
        root.steps.push(Step::Mode(c"/".into(), 0o750));
        if !self.entries.contains_key(Path::new("/etc")) {
            root.steps.push(Step::Mode(c"/etc".into(), 0o555));
        }
        if rustix::process::geteuid().is_root() {
            // These ask only who the writer is on the host, not what it may do there.
            let knobs = [
                "/proc/acpi",
                "/proc/bus",
                "/proc/fs",
                "/proc/irq",
                "/proc/scsi",
                "/proc/sys",
                "/proc/sysrq-trigger",
            ];
            for knob in knobs.into_iter().filter(|knob| Path::new(knob).exists()) {
                let at = c_string(knob)?;
                root.steps.extend([
                    Step::Bind { source: at.clone(), at: at.clone() },
                    Step::ReadOnly { at, recursive: false },
                ]);
            }
        }
        let network = if self.network { 0 } else { libc::CLONE_NEWNET };
        start_in(NAMESPACES | libc::CLONE_NEWIPC | network, &root.finish(folder)?, Some(program))
    }
}

/// Tries what Docker and AppArmor refuse: making the namespaces, and mounting `kind` in them.
pub(super) fn probe(kind: &'static CStr) -> Result<()> {
    let mut steps = become_user(USER, GROUP);
    steps.push(Step::Isolate(MountPropagationFlags::PRIVATE));
    steps.push(Step::Mount { kind, at: c"/proc".into(), options: c"".into() });
    match start_in(NAMESPACES, &steps, None) {
        // Being short of memory or processes just now is no reason to give up the sandbox.
        Err(error) if !matches!(error.kind(), ErrorKind::Io(WouldBlock | OutOfMemory)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}
