//! The sandbox's `/bin/sh`, made from a shell of the host.
//!
//! Nix's is a static ash that has some of bash's features and no other program built in. Failing
//! such a BusyBox, bash comes closest. A shell's loader and libraries go where no other program
//! looks for them, and `launcher.c` starts it there.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use bstr::ByteSlice;
use elf::ElfStream;
use elf::abi::PT_INTERP;
use elf::endian::NativeEndian;

pub(super) const SHELL: &str = "/bin/sh";

/// `launcher.c` names it too.
const PRIVATE: &str = "/bin/.sh";

static LAUNCHER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/launcher"));
const HAS_LAUNCHER: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

pub(super) struct Shell {
    /// The contents of [`SHELL`], if that is not among the `files`.
    pub launcher: Option<Vec<u8>>,
    /// Where each file of the host goes, and which that is.
    pub files: Vec<(PathBuf, PathBuf)>,
}

pub(super) static HOSTS: LazyLock<Option<Shell>> = LazyLock::new(|| {
    let folders = ["/bin", "/usr/bin", "/run/current-system/sw/bin"];
    let named = |name| folders.into_iter().map(move |folder| Path::new(folder).join(name));
    // Some builds of BusyBox run their own `sed` in place of the one that a builder has in `PATH`.
    let heeds_path = |shell: &PathBuf| {
        ask(shell, "PATH=/dev/null; command -v sed || printf yes").is_some_and(|it| it == b"yes")
    };
    let others = ["bash", "busybox", "sh"].into_iter().flat_map(named);
    named("busybox").filter(heeds_path).chain(others).find_map(Shell::of)
});

impl Shell {
    fn of(program: PathBuf) -> Option<Self> {
        let Some(loader) = interpreter(&File::open(&program).ok()?).ok()? else {
            return Some(Self { launcher: None, files: vec![(SHELL.into(), program)] });
        };
        let mut list = Command::new(&loader);
        list.arg("--list").arg(&program).env_clear().stdin(Stdio::null());
        let list = list.output().ok().filter(|list| HAS_LAUNCHER && list.status.success())?.stdout;
        let launcher = Some(launcher_for(&program)?);
        // A library's line is `NAME => PATH (ADDRESS)`.
        let libraries = list.lines().filter_map(|line| {
            let (name, rest) = line.trim_ascii().split_once_str(" => ")?;
            let path = rest.rsplit_once_str(" (")?.0;
            let [name, path] = [name, path].map(OsStr::from_bytes);
            Path::new(name).is_relative().then(|| (name, path.into()))
        });
        // A process is named after the file that the kernel ran, which is the loader.
        let own = [("sh".as_ref(), loader), ("bin/sh".as_ref(), program)];
        let files = libraries.chain(own).map(|(name, file)| (Path::new(PRIVATE).join(name), file));
        Some(Self { launcher, files: files.collect() })
    }
}

/// What `script` prints, if `shell` runs.
fn ask(shell: &Path, script: &str) -> Option<Vec<u8>> {
    let mut command = Command::new(shell);
    command.arg0("sh").args(["-c", script]).env_clear().stdin(Stdio::null());
    Some(command.output().ok()?.stdout)
}

/// The launcher, told to turn off those options of `shell` by which bash expands words unlike ash.
fn launcher_for(shell: &Path) -> Option<Vec<u8>> {
    const OPTIONS: &str = r"
        case $- in *B*) printf '+B\0'; esac
        for it in globskipdots patsub_replacement; do shopt -q $it && printf '+O\0%s\0' $it; done
    ";
    let mut options = ask(shell, OPTIONS)?;
    options.push(0);
    let mut launcher = LAUNCHER.to_vec();
    let at = launcher.find("@options@")?;
    launcher.get_mut(at..at + options.len())?.copy_from_slice(&options);
    Some(launcher)
}

/// The loader that the ELF program in `file` asks for. A static one asks for none.
fn interpreter(file: &File) -> io::Result<Option<PathBuf>> {
    let elf = ElfStream::<NativeEndian, _>::open_stream(file).map_err(io::Error::other)?;
    let Some(segment) = elf.segments().iter().find(|it| it.p_type == PT_INTERP) else {
        return Ok(None);
    };
    let mut name = vec![0; segment.p_filesz.min(libc::PATH_MAX as u64) as usize];
    file.read_exact_at(&mut name, segment.p_offset)?;
    Ok(Some(OsStr::from_bytes(name.trim_end_with(|it| it == '\0')).into()))
}
