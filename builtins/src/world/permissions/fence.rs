//! Has the kernel hold a program, and all that it starts, to the script's permissions.
//!
//! Landlock covers files, TCP ports and signals. A seccomp filter covers what it leaves open: other
//! sockets, through which a service would act for the program, and typing on the user's terminal.
#![expect(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, CompatLevel, Compatible, NetPort, PathBeneath,
    Ruleset, RulesetAttr, RulesetCreated, RulesetCreatedAttr, RulesetError, Scope, make_bitflags,
};
use nix_exec_base::settings::SYSTEM_FOLDERS;
use nix_exec_base::{Error, ErrorKind, Log, Result, lock};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use seccompiler::BpfProgram;

use super::{Grant, Grants, Kind, Permissions, filter, refusal};

/// The newest whose rights we know what to do with.
pub(super) const KNOWN: ABI = ABI::V6;

/// What the C library and common runtimes look at unasked. None of it holds a secret.
const FACTS: &[&str] = &[
    "/dev/random",
    "/dev/urandom",
    "/etc/fonts",
    "/etc/gitattributes",
    "/etc/gitconfig",
    "/etc/group",
    "/etc/inputrc",
    "/etc/locale.alias",
    "/etc/localtime",
    "/etc/magic",
    "/etc/mime.types",
    "/etc/nsswitch.conf",
    "/etc/os-release",
    "/etc/passwd",
    "/etc/perl",
    "/etc/protocols",
    "/etc/services",
    "/etc/ssl/openssl.cnf",
    "/etc/terminfo",
    "/etc/timezone",
    "/etc/zoneinfo",
    "/proc/cpuinfo",
    "/proc/filesystems",
    "/proc/meminfo",
    "/sys/devices/system/cpu",
];
/// What a program has for `PATH` unless that is granted. A compiler needs one to find its own parts.
const SYSTEM_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const DEVICES: &[&str] = &["/dev/full", "/dev/null", "/dev/tty", "/dev/zero"];
/// What it takes to find a server and to trust it.
const NETWORK: &[&str] = &[
    "/etc/gai.conf",
    "/etc/host.conf",
    "/etc/hosts",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/certs",
    "/etc/resolv.conf",
    "/etc/ssl/certs",
];

/// How much of the network a program gets. The kernel cannot tell hosts apart.
pub(super) enum Network {
    None,
    Ports(Vec<u16>),
    Whole,
}

/// The files that confined code may use, by paths without links.
#[derive(Default)]
pub(super) struct Rules(Vec<(CString, BitFlags<AccessFs>)>);

impl Rules {
    fn add(&mut self, path: &Path, rights: BitFlags<AccessFs>) {
        self.0.extend(CString::new(path.as_os_str().as_bytes()).map(|path| (path, rights)));
    }

    /// Adds files of the system or the user, whose links are trusted.
    pub fn add_existing(&mut self, paths: &[impl AsRef<Path>], rights: BitFlags<AccessFs>) {
        paths.iter().flat_map(std::fs::canonicalize).for_each(|path| self.add(&path, rights));
    }

    /// Adds the grants to read and to write, and passes over the others.
    pub fn add_granted<'a>(&mut self, grants: impl Iterator<Item = &'a Grant>) {
        for grant in grants {
            let path = grant.path().unwrap_or("/".as_ref());
            match grant.kind {
                Kind::Read => self.add(path, AccessFs::from_read(KNOWN)),
                Kind::Write => self.add(path, rights_to_write()),
                _ => {}
            }
        }
    }

    /// It only makes system calls. What is missing, or has become a link, stays closed.
    pub fn add_to(&self, ruleset: &mut RulesetCreated) {
        for (path, rights) in &self.0 {
            allow(ruleset, path, *rights, ResolveFlags::NO_SYMLINKS);
        }
    }
}

fn allow(ruleset: &mut RulesetCreated, path: &CStr, rights: BitFlags<AccessFs>, how: ResolveFlags) {
    if let Ok(file) =
        rustix::fs::openat2(CWD, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), how)
    {
        // A pipe takes no rule.
        _ = ruleset.add_rule(PathBeneath::new(file, rights));
    }
}

fn rights_to_write() -> BitFlags<AccessFs> {
    AccessFs::from_write(KNOWN) & !(AccessFs::MakeBlock | AccessFs::MakeChar)
}

pub(crate) struct Fence {
    files: Rules,
    network: Network,
    filters: Vec<BpfProgram>,
    /// Without them, it gets all.
    variables: Option<Vec<Grant>>,
    /// What it has for `TMPDIR`, unless it may use the user's.
    temporary: Option<PathBuf>,
}

impl Fence {
    /// For the `program` that starts now. `store` is the folder that store paths are named in.
    pub fn new(permissions: &Permissions, program: Grant, store: &Path, log: &Log) -> Result<Self> {
        if !permissions.holds(&program) {
            return Err(refusal("the script", &[program], ""));
        }
        let temporary = match permissions.lets_programs_use_tmpdir() {
            true => None,
            false => permissions.temporary_directory().ok(),
        };
        let grants = lock(&permissions.grants);
        let of = |kind| grants.standing().filter(move |it| it.kind == kind);
        let has_all = |kind| of(kind).any(|it| it.covers(&Grant::whole(kind)));
        let network = match of(Kind::Net).map(Grant::port).collect::<Option<Vec<_>>>() {
            Some(ports) if ports.is_empty() => Network::None,
            Some(ports) => Network::Ports(ports),
            None => Network::Whole,
        };
        if matches!(network, Network::Whole) && !has_all(Kind::Net) {
            log.warn_once(
                "programs can reach any host, for the kernel can hold them only to ports; \
                 to limit them, give each host of '--allow net' a port",
            );
        }

        let read = AccessFs::from_read(KNOWN);
        let mut files = Rules::default();
        files.add_existing(SYSTEM_FOLDERS, read);
        files.add_existing(FACTS, read);
        files.add_existing(DEVICES, read | rights_to_write());
        if !matches!(network, Network::None) {
            files.add_existing(NETWORK, read);
        }
        program.path().into_iter().chain([store]).for_each(|path| files.add(path, read));
        files.add_granted(grants.standing());
        // A folder of programs is not thereby open to be read.
        let programs = grants.all().filter(|it| it.kind == Kind::Run).filter_map(Grant::path);
        programs
            .filter(|it| it.is_absolute() && it.is_file())
            .for_each(|path| files.add(path, read));

        let against_sockets =
            filter::against_sockets(&network, has_all(Kind::Net) && has_all(Kind::Write));
        let against_renames =
            permissions.write_only_directory(&grants).map(|_| filter::against_renames());
        let filters = [against_sockets].into_iter().chain(against_renames);
        let filters = filters.collect::<Result<Vec<_>, _>>().ok();
        let needed =
            if matches!(network, Network::Ports(_)) { (ABI::V4, "6.7") } else { (ABI::V3, "6.2") };
        if !permissions.waives_fence && (filters.is_none() || !is_supported(needed.0)) {
            let message = format!(
                "cannot hold a program to the script's permissions, for that takes Landlock, of \
                 Linux {} or later; to start it even so, pass --allow-unconfined",
                needed.1
            );
            return Err(Error::with_kind(ErrorKind::Refused, message));
        }
        let variables = (!has_all(Kind::Env)).then(|| of(Kind::Env).cloned().collect());
        Ok(Self { files, network, filters: filters.unwrap_or_default(), variables, temporary })
    }

    /// Whether a program inherits the variable of this name.
    pub fn passes_on(&self, name: &str) -> bool {
        let wanted = Grant::of(Kind::Env, name);
        self.variables
            .as_ref()
            .is_none_or(|granted| granted.iter().any(|grant| grant.covers(&wanted)))
    }

    /// Leaves `command` only the variables that are granted, and gives it a `PATH` and a `TMPDIR`.
    pub fn limit_variables(&self, command: &mut Command) {
        if let Some(granted) = &self.variables {
            let names = granted.iter().filter_map(|it| it.subject.as_ref());
            command.env_clear().envs(names.filter_map(|it| Some((it, std::env::var_os(it)?))));
        }
        if !self.passes_on("PATH") {
            command.env("PATH", SYSTEM_PATH);
        }
        command.envs(self.temporary.iter().map(|directory| ("TMPDIR", directory)));
    }

    /// It comes last of what `command` does before it starts, for nothing can be mounted behind it.
    pub fn surround(self, command: &mut Command) {
        // SAFETY: entering makes only system calls. It neither allocates nor takes locks.
        unsafe { command.pre_exec(move || self.enter()) };
    }

    fn enter(&self) -> io::Result<()> {
        let failed = || io::Error::from_raw_os_error(libc::EPERM);
        self.enter_landlock().map_err(|_| failed())?;
        self.filters
            .iter()
            .try_for_each(|filter| seccompiler::apply_filter(filter).map_err(|_| failed()))
    }

    fn enter_landlock(&self) -> Result<(), RulesetError> {
        let tcp = make_bitflags!(AccessNet::{BindTcp | ConnectTcp});
        let mut rules = Ruleset::default().handle_access(AccessFs::from_all(KNOWN))?;
        if !matches!(self.network, Network::Whole) {
            rules = rules.handle_access(tcp)?;
        }
        let mut rules = rules.scope(Scope::from_all(KNOWN))?.create()?;
        self.files.add_to(&mut rules);
        let write = AccessFs::WriteFile | AccessFs::Truncate;
        for (own, rights) in [
            (c"/dev/stdin", AccessFs::ReadFile.into()),
            (c"/dev/stdout", write),
            (c"/dev/stderr", write),
            (c"/proc/self", AccessFs::ReadFile | AccessFs::ReadDir),
        ] {
            allow(&mut rules, own, rights, ResolveFlags::empty());
        }
        if let Network::Ports(ports) = &self.network {
            // Port 0 asks the kernel for a random one.
            (&mut rules).add_rule(NetPort::new(0, AccessNet::BindTcp))?;
            for &port in ports {
                (&mut rules).add_rule(NetPort::new(port, AccessNet::ConnectTcp))?;
            }
        }
        rules.restrict_self().map(drop)
    }
}

impl Permissions {
    /// Returns a directory in which a program could give a file that it may not read a `.nix` name,
    /// under which the script would be free to read it.
    pub(super) fn write_only_directory<'a>(&self, grants: &'a Grants) -> Option<&'a Path> {
        let folder = self.folder.get()?;
        let writable = grants.standing().filter(|grant| grant.kind == Kind::Write);
        writable.map(|grant| grant.path().unwrap_or("/".as_ref())).find(|path| {
            (path.starts_with(folder) || folder.starts_with(path))
                && !grants.always_cover(&Grant::of(Kind::Read, path))
                && path.is_dir()
        })
    }

    /// Whether a program would find the user's temporary directory, and could work in it.
    fn lets_programs_use_tmpdir(&self) -> bool {
        let Ok(directory) = std::env::temp_dir().canonicalize() else { return false };
        let variable = std::env::var_os("TMPDIR").map(|_| Grant::of(Kind::Env, "TMPDIR"));
        let files = [Kind::Read, Kind::Write].map(|kind| Grant::of(kind, &directory));
        let grants = lock(&self.grants);
        variable.iter().chain(&files).all(|wanted| grants.always_cover(wanted))
    }
}

pub(super) fn is_supported(abi: ABI) -> bool {
    let rules = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let rules = rules.handle_access(AccessFs::from_all(abi));
    match abi {
        ABI::V3 => rules.is_ok(),
        _ => rules.and_then(|rules| rules.handle_access(AccessNet::from_all(abi))).is_ok(),
    }
}
