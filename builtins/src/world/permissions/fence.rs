//! Has the kernel hold a program, and all that it starts, to the script's permissions.
//!
//! Landlock covers files, TCP ports and signals. A seccomp filter covers what it leaves open: other
//! sockets, through which a service would act for the program, and typing on the user's terminal.
#![expect(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, CompatLevel, Compatible, NetPort, PathBeneath,
    Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError, Scope, make_bitflags,
};
use nix_exec_base::settings::SYSTEM_FOLDERS;
use nix_exec_base::{Error, ErrorKind, Log, Result, lock};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::{Grant, Kind, Permissions, refusal};

/// The newest whose rights we know what to do with.
const KNOWN: ABI = ABI::V6;

/// What libraries look at unasked.
const FACTS: &[&str] = &[
    "/dev/random",
    "/dev/urandom",
    "/etc/localtime",
    "/etc/ssl/openssl.cnf",
    "/proc/cpuinfo",
    "/proc/meminfo",
    "/sys/devices/system/cpu",
];
const DEVICES: &[&str] = &["/dev/full", "/dev/null", "/dev/tty", "/dev/zero"];
/// What it takes to find a server and to trust it.
const NETWORK: &[&str] = &[
    "/etc/gai.conf",
    "/etc/hosts",
    "/etc/nsswitch.conf",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/certs",
    "/etc/resolv.conf",
    "/etc/services",
    "/etc/ssl/certs",
];

/// How much of the network a program gets. The kernel cannot tell hosts apart.
enum Network {
    None,
    Ports(Vec<u16>),
    Whole,
}

pub(crate) struct Fence {
    /// By paths without links.
    files: Vec<(CString, BitFlags<AccessFs>)>,
    network: Network,
    filter: BpfProgram,
    /// Without them, it gets all.
    variables: Option<Vec<Grant>>,
}

impl Fence {
    /// For the `program` that starts now. `store` is the folder that store paths are named in.
    pub fn new(permissions: &Permissions, program: &Path, store: &Path, log: &Log) -> Result<Self> {
        let wanted = Grant::of(Kind::Run, program);
        if !permissions.holds(&wanted) {
            return Err(refusal("the script", &[wanted], ""));
        }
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
        let write = AccessFs::from_write(KNOWN) & !(AccessFs::MakeBlock | AccessFs::MakeChar);
        let for_network = if matches!(network, Network::None) { &[] } else { NETWORK };
        let system =
            [(SYSTEM_FOLDERS, read), (FACTS, read), (for_network, read), (DEVICES, read | write)];
        let mut files = Vec::new();
        let mut add = |path: &Path, rights| {
            files.extend(CString::new(path.as_os_str().as_bytes()).map(|path| (path, rights)));
        };
        for (paths, rights) in system {
            paths.iter().flat_map(std::fs::canonicalize).for_each(|path| add(&path, rights));
        }
        [program, store].into_iter().for_each(|path| add(path, read));
        for (kind, rights) in [(Kind::Read, read), (Kind::Write, write)] {
            of(kind).for_each(|it| add(it.path().unwrap_or("/".as_ref()), rights));
        }
        // A folder of programs is not thereby open to be read.
        let programs = grants.all().filter(|it| it.kind == Kind::Run).filter_map(Grant::path);
        programs.filter(|it| it.is_absolute() && it.is_file()).for_each(|path| add(path, read));

        let filter = filter(&network, has_all(Kind::Net) && has_all(Kind::Write)).ok();
        let needed =
            if matches!(network, Network::Ports(_)) { (ABI::V4, "6.7") } else { (ABI::V3, "6.2") };
        if !permissions.waives_fence && (filter.is_none() || !is_supported(needed.0)) {
            let message = format!(
                "cannot hold a program to the script's permissions, for that takes Landlock, of \
                 Linux {} or later; to start it even so, pass --allow-unconfined",
                needed.1
            );
            return Err(Error::with_kind(ErrorKind::Refused, message));
        }
        let variables = (!has_all(Kind::Env)).then(|| of(Kind::Env).cloned().collect());
        Ok(Self { files, network, filter: filter.unwrap_or_default(), variables })
    }

    /// Whether a program inherits the variable of this name.
    pub fn passes_on(&self, name: &str) -> bool {
        let wanted = Grant::of(Kind::Env, name);
        self.variables
            .as_ref()
            .is_none_or(|granted| granted.iter().any(|grant| grant.covers(&wanted)))
    }

    /// Leaves `command` only the variables that are granted.
    pub fn limit_variables(&self, command: &mut Command) {
        if let Some(granted) = &self.variables {
            let names = granted.iter().filter_map(|it| it.subject.as_ref());
            command.env_clear().envs(names.filter_map(|it| Some((it, std::env::var_os(it)?))));
        }
    }

    /// It comes last of what `command` does before it starts, for nothing can be mounted behind it.
    pub fn surround(self, command: &mut Command) {
        // SAFETY: entering makes only system calls. It neither allocates nor takes locks.
        unsafe { command.pre_exec(move || self.enter()) };
    }

    fn enter(&self) -> io::Result<()> {
        let failed = || io::Error::from_raw_os_error(libc::EPERM);
        self.enter_landlock().map_err(|_| failed())?;
        if !self.filter.is_empty() {
            seccompiler::apply_filter(&self.filter).map_err(|_| failed())?;
        }
        Ok(())
    }

    fn enter_landlock(&self) -> Result<(), RulesetError> {
        let tcp = make_bitflags!(AccessNet::{BindTcp | ConnectTcp});
        let mut rules = Ruleset::default().handle_access(AccessFs::from_all(KNOWN))?;
        if !matches!(self.network, Network::Whole) {
            rules = rules.handle_access(tcp)?;
        }
        let mut rules = rules.scope(Scope::from_all(KNOWN))?.create()?;
        let (own, write) = (ResolveFlags::empty(), AccessFs::WriteFile | AccessFs::Truncate);
        let streams = [
            (c"/dev/stdin", AccessFs::ReadFile.into(), own),
            (c"/dev/stdout", write, own),
            (c"/dev/stderr", write, own),
        ];
        let files = self.files.iter().map(|it| (&*it.0, it.1, ResolveFlags::NO_SYMLINKS));
        for (path, rights, how) in files.chain(streams) {
            let flags = OFlags::PATH | OFlags::CLOEXEC;
            // What is missing, or has become a link, stays closed; and a pipe takes no rule.
            if let Ok(file) = rustix::fs::openat2(CWD, path, flags, Mode::empty(), how) {
                _ = (&mut rules).add_rule(PathBeneath::new(file, rights));
            }
        }
        if let Network::Ports(ports) = &self.network {
            for &port in ports {
                (&mut rules).add_rule(NetPort::new(port, tcp))?;
            }
        }
        rules.restrict_self().map(drop)
    }
}

fn is_supported(abi: ABI) -> bool {
    let rules = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let rules = rules.handle_access(AccessFs::from_all(abi));
    match abi {
        ABI::V3 => rules.is_ok(),
        _ => rules.and_then(|rules| rules.handle_access(AccessNet::from_all(abi))).is_ok(),
    }
}

/// A local service may do anything for a program, so its socket is only for one that `may_do_all`.
fn filter(network: &Network, may_do_all: bool) -> Result<BpfProgram, BackendError> {
    use SeccompCmpOp::{Eq, MaskedEq, Ne};
    /// The calls of x32 are those of x86-64 with this bit set, but for a few.
    const X32: i64 = 0x4000_0000;
    const X32_OWN: [i64; 3] = [514, 518, 538];
    const SOCKET_TYPE: u64 = 0xf;

    let when = |tests: &[(u8, SeccompCmpOp, i32)]| {
        let test = |(argument, how, value): (_, _, i32)| {
            SeccompCondition::new(argument, SeccompCmpArgLen::Dword, how, value as u64)
        };
        SeccompRule::new(tests.iter().cloned().map(test).collect::<Result<_, _>>()?)
    };
    let typing = [libc::TIOCSTI, libc::TIOCLINUX].map(|it| when(&[(1, Eq, it as i32)]));
    let mut refused = vec![(libc::SYS_ioctl, typing.into_iter().collect::<Result<Vec<_>, _>>()?)];
    if !may_do_all {
        let is_not = |family| (0, Ne, family);
        let is_local = when(&[libc::AF_INET, libc::AF_INET6, libc::AF_NETLINK].map(is_not))?;
        let sockets = match network {
            Network::None => Vec::new(),
            Network::Whole => vec![is_local],
            Network::Ports(_) => {
                // These are the ways to a port that Landlock does not see.
                for (call, flags) in
                    [(libc::SYS_sendto, 3), (libc::SYS_sendmsg, 2), (libc::SYS_sendmmsg, 3)]
                {
                    let bit = libc::MSG_FASTOPEN;
                    refused.push((call, vec![when(&[(flags, MaskedEq(bit as u64), bit)])?]));
                }
                let is_ip = is_not(libc::AF_NETLINK);
                let is_raw = when(&[is_ip.clone(), (1, MaskedEq(SOCKET_TYPE), libc::SOCK_RAW)])?;
                let is_odd = when(&[
                    is_ip,
                    (2, Ne, 0),
                    (2, Ne, libc::IPPROTO_TCP),
                    (2, Ne, libc::IPPROTO_UDP),
                ])?;
                vec![is_local, is_raw, is_odd]
            }
        };
        // One of a pair of datagram sockets can still send to any other.
        let datagrams =
            [libc::SOCK_DGRAM, libc::SOCK_RAW].map(|it| when(&[(1, MaskedEq(SOCKET_TYPE), it)]));
        refused.extend([
            (libc::SYS_socket, sockets),
            (libc::SYS_socketpair, datagrams.into_iter().collect::<Result<_, _>>()?),
            (libc::SYS_io_uring_setup, Vec::new()),
        ]);
    }
    if cfg!(target_arch = "x86_64") {
        let calls = Vec::from_iter(refused.iter().map(|it| it.0).chain(X32_OWN));
        refused.extend(calls.into_iter().map(|call| (call | X32, Vec::new())));
    }
    let (refusal, machine) = (SeccompAction::Errno(libc::EACCES as u32), std::env::consts::ARCH);
    SeccompFilter::new(
        refused.into_iter().collect(),
        SeccompAction::Allow,
        refusal,
        machine.try_into()?,
    )?
    .try_into()
}
