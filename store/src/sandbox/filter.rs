//! The system calls that a builder is refused, since no NAR could record what they do.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W,
    SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, sock_filter,
};

/// One of the ways in which this machine's programs call the kernel.
struct Abi {
    /// The kernel's `AUDIT_ARCH_…`.
    architecture: u32,
    /// The calls that set a mode, and which argument that is.
    modes: &'static [(u32, u32)],
    /// The first of the six calls that set or get an extended attribute.
    attributes: u32,
}

/// `fchmodat2`, `setxattrat` and `getxattrat` have the same numbers everywhere.
const FCHMODAT2: (u32, u32) = (452, 2);
const ATTRIBUTES_AT: [u32; 2] = [463, 464];

/// x32 has the numbers of x86-64, with this bit set.
const X32: u32 = 0x4000_0000;

const ABIS: &[Abi] = if cfg!(target_arch = "x86_64") {
    &[
        Abi { architecture: 0xc000_003e, modes: &[(90, 1), (91, 1), (268, 2)], attributes: 188 },
        Abi { architecture: 0x4000_0003, modes: &[(15, 1), (94, 1), (306, 2)], attributes: 226 },
    ]
} else if cfg!(target_arch = "aarch64") {
    &[
        Abi { architecture: 0xc000_00b7, modes: &[(52, 1), (53, 2)], attributes: 5 },
        Abi { architecture: 0x4000_0028, modes: &[(15, 1), (94, 1), (333, 2)], attributes: 226 },
    ]
} else {
    &[]
};

/// A seccomp program: set-user-ID and set-group-ID bits give `EPERM`, and extended attributes
/// `ENOTSUP`.
pub(super) fn program() -> Vec<sock_filter> {
    // Offsets in the kernel's `struct seccomp_data`.
    const NUMBER: u32 = 0;
    const ARCHITECTURE: u32 = 4;
    const ARGUMENTS: u32 = 16;
    let plain = |code: u32, k| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let load = |offset| plain(BPF_LD | BPF_W | BPF_ABS, offset);
    let allow = plain(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    let refuse = |errno: i32| plain(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | errno as u32);
    let when = |test: u32, k, then: &[sock_filter]| {
        [&[sock_filter { jf: then.len() as u8, ..plain(BPF_JMP | test | BPF_K, k) }], then].concat()
    };

    let mut program = vec![load(ARCHITECTURE)];
    for abi in ABIS {
        let mut rules = vec![load(NUMBER), plain(BPF_ALU | BPF_AND | BPF_K, !X32)];
        for call in (abi.attributes..).take(6).chain(ATTRIBUTES_AT) {
            rules.extend(when(BPF_JEQ, call, &[refuse(libc::ENOTSUP)]));
        }
        for &(call, argument) in abi.modes.iter().chain([&FCHMODAT2]) {
            let special = when(BPF_JSET, libc::S_ISUID | libc::S_ISGID, &[refuse(libc::EPERM)]);
            let check = [vec![load(ARGUMENTS + 8 * argument)], special, vec![allow]].concat();
            rules.extend(when(BPF_JEQ, call, &check));
        }
        rules.push(allow);
        program.extend(when(BPF_JEQ, abi.architecture, &rules));
    }
    program.push(allow);
    program
}
