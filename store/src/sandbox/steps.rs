//! System calls that are prepared in one process and made in another.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::ffi::{CStr, CString, OsStr};
use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::net::{AddressFamily, SocketType};

use nix_exec_base::{Context, Error, Result};

/// Where the host's files are while a new root is put together.
const HOST: &CStr = c"/.host";

#[derive(Debug)]
pub(super) enum Step {
    Write(CString, Vec<u8>),
    Mode(CString, u32),
    Folder(CString),
    EmptyFile(CString),
    Symlink {
        target: CString,
        link: CString,
    },
    Mount {
        kind: &'static CStr,
        at: CString,
        options: CString,
    },
    Bind {
        source: CString,
        at: CString,
    },
    /// Merges two folders, or where the kernel will not, shows the `top` one alone.
    Overlay {
        layers: CString,
        top: CString,
        at: CString,
    },
    ReadOnly {
        at: CString,
        recursive: bool,
    },
    /// Mounts made from here on stay in this namespace.
    Isolate(MountPropagationFlags),
    /// Makes an empty file system the root. The folder named only lends its place for a moment.
    NewRoot(CString),
    DropHost,
    Hostname,
    Loopback,
    Enter(CString),
}

impl Step {
    /// Neither allocates nor takes a lock.
    pub fn run(&self) -> Result<(), Errno> {
        let mode = Mode::from_raw_mode;
        let unless_there = |result| if result == Err(Errno::EXIST) { Ok(()) } else { result };
        let plain = MountFlags::NOSUID | MountFlags::NODEV;
        match self {
            Self::Write(path, contents) => {
                let file = rustix::fs::open(
                    path,
                    OFlags::WRONLY | OFlags::CREATE | OFlags::CLOEXEC,
                    mode(0o644),
                )?;
                rustix::io::write(file, contents).map(drop)
            }
            Self::Mode(path, bits) => rustix::fs::chmod(path, mode(*bits)),
            Self::Folder(path) => unless_there(rustix::fs::mkdir(path, mode(0o755))),
            Self::EmptyFile(path) => {
                unless_there(rustix::fs::mknodat(CWD, path, FileType::RegularFile, mode(0o444), 0))
            }
            Self::Symlink { target, link } => rustix::fs::symlink(target, link),
            Self::Mount { kind, at, options } => {
                let flags = if *kind == c"devpts" { MountFlags::NOSUID } else { plain };
                mount::mount(*kind, at, *kind, flags, Some(options.as_c_str()))
            }
            Self::Bind { source, at } => mount::mount_bind_recursive(source, at),
            Self::Overlay { layers, top, at } => mount::mount(
                c"overlay",
                at,
                c"overlay",
                MountFlags::RDONLY,
                Some(layers.as_c_str()),
            )
            .or_else(|_| mount::mount_bind_recursive(top, at)),
            Self::ReadOnly { at, recursive } => make_read_only(at, *recursive),
            Self::Isolate(how) => mount::mount_change(c"/", *how | MountPropagationFlags::REC),
            Self::NewRoot(at) => {
                mount::mount(c"tmpfs", at, c"tmpfs", plain, Some(c"mode=0755"))?;
                rustix::process::chdir(at)?;
                rustix::fs::mkdir(&HOST[1..], mode(0o700))?;
                rustix::process::pivot_root(c".", &HOST[1..])
            }
            Self::DropHost => {
                mount::unmount(HOST, UnmountFlags::DETACH)?;
                rustix::fs::rmdir(HOST)
            }
            Self::Hostname => {
                rustix::system::sethostname(b"localhost")?;
                rustix::system::setdomainname(b"(none)")
            }
            Self::Loopback => raise_loopback(),
            Self::Enter(path) => rustix::process::chdir(path),
        }
    }

    /// What it does, for an error message.
    pub fn describe(&self) -> String {
        let (verb, path) = match self {
            Self::Write(path, _) => ("writing", path),
            Self::Folder(path) | Self::EmptyFile(path) | Self::Symlink { link: path, .. } => {
                ("creating", path)
            }
            Self::Mount { at, .. }
            | Self::Bind { at, .. }
            | Self::Overlay { at, .. }
            | Self::ReadOnly { at, .. } => ("mounting", at),
            Self::Mode(path, _) => ("setting the mode of", path),
            Self::Enter(path) => ("entering", path),
            Self::Isolate(_) => return "making mounts private".into(),
            Self::NewRoot(_) | Self::DropHost => return "changing the root folder".into(),
            Self::Hostname => return "setting the host name".into(),
            Self::Loopback => return "starting the loopback interface".into(),
        };
        format!("{verb} '{}'", path.to_string_lossy())
    }
}

pub(super) fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

fn make_read_only(at: &CStr, recursive: bool) -> Result<(), Errno> {
    // The kernel's `struct mount_attr`: bits to set, bits to clear, and two unused fields.
    const READ_ONLY: [u64; 4] = [1, 0, 0, 0];
    let flags = if recursive { libc::AT_RECURSIVE } else { 0 };
    // SAFETY: the path ends in a NUL, and the size given is that of the attributes.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            libc::AT_FDCWD,
            at.as_ptr(),
            flags,
            READ_ONLY.as_ptr(),
            size_of_val(&READ_ONLY),
        )
    };
    if result == 0 {
        return Ok(());
    }
    // Before Linux 5.12: one mount only, repeating the flags that we may not drop.
    let kept = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    let kept = MountFlags::from_bits_retain(rustix::fs::statvfs(at)?.f_flag.bits() as u32) & kept;
    mount::mount_remount(at, kept | MountFlags::BIND | MountFlags::RDONLY, c"")
}

fn raise_loopback() -> Result<(), Errno> {
    let socket = rustix::net::socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    // SAFETY: all zeros is a valid `ifreq`, which is what this request reads.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
        request.ifr_ifru.ifru_flags = (libc::IFF_UP | libc::IFF_LOOPBACK | libc::IFF_RUNNING) as _;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    };
    if result == 0 { Ok(()) } else { Err(last_errno()) }
}

pub(super) fn c_string(text: impl AsRef<OsStr>) -> Result<CString> {
    let text = text.as_ref();
    CString::new(text.as_bytes()).map_err(|_| Error::new(format!("{text:?} holds a NUL byte")))
}

/// The steps by which a process in a new user namespace becomes `user` and `group` there.
pub(super) fn become_user(user: u32, group: u32) -> Vec<Step> {
    let (host_user, host_group) =
        (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    vec![
        Step::Write(c"/proc/self/setgroups".into(), "deny".into()),
        Step::Write(c"/proc/self/uid_map".into(), format!("{user} {host_user} 1").into()),
        Step::Write(c"/proc/self/gid_map".into(), format!("{group} {host_group} 1").into()),
    ]
}

/// Writes out the steps that populate a new root. Parents must be added before their children.
pub(super) struct NewRoot {
    pub steps: Vec<Step>,
    folders: BTreeSet<PathBuf>,
}

impl NewRoot {
    /// Goes on from `steps`. `lender` is any folder of the host.
    pub fn new(
        mut steps: Vec<Step>,
        propagation: MountPropagationFlags,
        lender: &Path,
    ) -> Result<Self> {
        steps.extend([Step::Isolate(propagation), Step::NewRoot(c_string(lender)?)]);
        Ok(Self { steps, folders: [PathBuf::from("/")].into() })
    }

    pub fn folder(&mut self, path: &Path) -> Result<CString> {
        if self.folders.insert(path.to_owned()) {
            let path = self.place(path)?;
            self.steps.push(Step::Folder(path));
        }
        c_string(path)
    }

    /// Makes the folders above `path`.
    fn place(&mut self, path: &Path) -> Result<CString> {
        path.parent().map(|parent| self.folder(parent)).transpose()?;
        c_string(path)
    }

    pub fn file(&mut self, path: &Path, contents: &[u8]) -> Result<()> {
        let step = Step::Write(self.place(path)?, contents.into());
        self.steps.push(step);
        Ok(())
    }

    pub fn symlink(&mut self, link: &Path, target: &Path) -> Result<()> {
        let step = Step::Symlink { target: c_string(target)?, link: self.place(link)? };
        self.steps.push(step);
        Ok(())
    }

    pub fn mount(&mut self, at: &Path, kind: &'static CStr, options: &str) -> Result<()> {
        let step = Step::Mount { kind, at: self.folder(at)?, options: c_string(options)? };
        self.steps.push(step);
        Ok(())
    }

    /// Shows the host's `source` at `at`, or copies it if it is a link. No link may lead to it.
    pub fn bind(&mut self, at: &Path, source: &Path, writable: bool) -> Result<()> {
        let kind = fs::symlink_metadata(source).at("mounting", source)?.file_type();
        if kind.is_symlink() {
            return self.symlink(at, &fs::read_link(source).at("reading the link", source)?);
        }
        let at = if kind.is_dir() { self.folder(at)? } else { self.place(at)? };
        if !kind.is_dir() {
            self.steps.push(Step::EmptyFile(at.clone()));
        }
        self.steps.push(Step::Bind { source: c_string(Self::on_host(source))?, at: at.clone() });
        if !writable {
            self.steps.push(Step::ReadOnly { at, recursive: true });
        }
        Ok(())
    }

    /// Where the steps find the host's `path`.
    fn on_host(path: &Path) -> PathBuf {
        OsStr::from_bytes(&[HOST.to_bytes(), path.as_os_str().as_bytes()].concat()).into()
    }

    /// Lets go of the host's files, and enters `folder`.
    pub fn finish(mut self, folder: &Path) -> Result<Vec<Step>> {
        self.steps.extend([Step::DropHost, Step::Enter(c_string(folder)?)]);
        Ok(self.steps)
    }
}
