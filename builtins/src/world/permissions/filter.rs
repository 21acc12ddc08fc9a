//! The seccomp filters, which refuse a program what Landlock leaves open.

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::fence::Network;

/// The calls of x32 are those of x86-64 with this bit set, but for a few.
const X32: i64 = 0x4000_0000;
const X32_OWN: [i64; 3] = [514, 518, 538];

/// Refuses typing on the terminal, and the sockets that are not granted.
///
/// A local service may do anything for a program, so its socket is only for one that `may_do_all`.
pub(super) fn against_sockets(
    network: &Network,
    may_do_all: bool,
) -> Result<BpfProgram, BackendError> {
    use SeccompCmpOp::{Eq, MaskedEq, Ne};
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
    compile(refused, libc::EACCES)
}

/// Has every rename and hard link fail as if it crossed file systems. Programs such as `mv` then copy
/// the file, for which they must be allowed to read it.
pub(super) fn against_renames() -> Result<BpfProgram, BackendError> {
    let calls = [
        #[cfg(target_arch = "x86_64")]
        libc::SYS_link,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_rename,
        // This is `renameat`, which the `libc` crate does not name on every architecture.
        if cfg!(target_arch = "x86_64") { 264 } else { 38 },
        libc::SYS_linkat,
        libc::SYS_renameat2,
        libc::SYS_io_uring_setup,
    ];
    compile(calls.into_iter().map(|call| (call, Vec::new())).collect(), libc::EXDEV)
}

/// Makes a filter under which each call fails with `error`, always or where one of its rules matches.
fn compile(
    mut refused: Vec<(i64, Vec<SeccompRule>)>,
    error: i32,
) -> Result<BpfProgram, BackendError> {
    if cfg!(target_arch = "x86_64") {
        let calls = Vec::from_iter(refused.iter().map(|it| it.0).chain(X32_OWN));
        refused.extend(calls.into_iter().map(|call| (call | X32, Vec::new())));
    }
    let (refusal, machine) = (SeccompAction::Errno(error as u32), std::env::consts::ARCH);
    SeccompFilter::new(
        refused.into_iter().collect(),
        SeccompAction::Allow,
        refusal,
        machine.try_into()?,
    )?
    .try_into()
}
