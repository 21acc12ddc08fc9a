//! Generates a small tree of awkward files.
//!
//! Names come from a tiny alphabet, so that links and operands often meet.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use fastrand::Rng;
use rustix::fs::{CWD, FileType, Mode, XattrFlags};
use rustix::mount::{MountFlags, mount, mount_bind};

use crate::effects::{one_in, pick};

pub const NAMES: [&str; 3] = ["a", "b", "c"];
/// The effects run here. A few files lie beside this directory, where only links lead.
pub const WORKING_DIRECTORY: &str = "work";
pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";
const OTHER_USER: u32 = 1234;

/// Returns a relative path of one to three names, which need not exist.
pub fn random_path(rng: &mut Rng) -> String {
    let depth = pick(rng, &[1, 1, 1, 2, 2, 3]);
    Vec::from_iter((0..depth).map(|_| pick(rng, &NAMES))).join("/")
}

pub struct Builder<'a> {
    pub rng: Rng,
    pub root: &'a Path,
    pub user: u32,
    pub has_other_users: bool,
    /// The regular files so far, which hard links and bind mounts may repeat.
    pub files: Vec<String>,
}

impl Builder<'_> {
    /// Fills `root`. The same state of the generator gives the same tree under any root.
    pub fn build(mut self) {
        for directory in ["outside", WORKING_DIRECTORY] {
            fs::create_dir(self.root.join(directory)).unwrap();
            self.fill(directory, if directory == "outside" { 2 } else { 0 });
        }
        for directory in ["", "outside", WORKING_DIRECTORY] {
            lchown(self.root.join(directory), Some(self.user), Some(self.user)).unwrap();
            fs::set_permissions(self.root.join(directory), Permissions::from_mode(0o755)).unwrap();
        }
    }

    fn fill(&mut self, directory: &str, depth: usize) {
        for name in NAMES {
            if !one_in(&mut self.rng, if depth == 0 { 6 } else { 3 }) {
                self.add(&format!("{directory}/{name}"), depth);
            }
        }
    }

    fn add(&mut self, name: &str, depth: usize) {
        let path = self.root.join(name);
        let directories = [55, 30, 0][depth];
        match self.rng.u32(..100) {
            roll if roll < directories => self.add_directory(name, depth),
            _ => match self.rng.u32(..100) {
                0..55 => self.add_file(name),
                55..80 => {
                    symlink(self.link_target(), &path).unwrap();
                    lchown(&path, Some(self.user), Some(self.user)).unwrap();
                }
                80..92 if !self.files.is_empty() => {
                    let other = self.root.join(&self.files[self.rng.usize(..self.files.len())]);
                    if one_in(&mut self.rng, 3) || fs::hard_link(&other, &path).is_err() {
                        File::create(&path).unwrap();
                        mount_bind(other, path).unwrap();
                    }
                }
                _ => {
                    let kind = pick(&mut self.rng, &[FileType::Fifo, FileType::Socket]);
                    rustix::fs::mknodat(CWD, &path, kind, Mode::empty(), 0).unwrap();
                    self.set_attributes(&path, &[0o644, 0o600]);
                }
            },
        }
    }

    fn add_directory(&mut self, name: &str, depth: usize) {
        let path = self.root.join(name);
        fs::create_dir(&path).unwrap();
        if one_in(&mut self.rng, 10) {
            mount("none", &path, "tmpfs", MountFlags::empty(), None).unwrap();
        }
        self.fill(name, depth + 1);
        let usual = 0o755;
        self.set_attributes(
            &path,
            &[usual, usual, usual, usual, usual, 0o700, 0o555, 0o2775, 0o1777],
        );
        if one_in(&mut self.rng, 12) {
            set_attribute(&path, DEFAULT_ACL, &self.acl(0o775));
        }
    }

    fn add_file(&mut self, name: &str) {
        let path = self.root.join(name);
        let file = File::create(&path).unwrap();
        let contents = format!("{name} holds this.\n").repeat(pick(&mut self.rng, &[1, 1, 2, 400]));
        let is_sparse = one_in(&mut self.rng, 12);
        file.write_all_at(contents.as_bytes(), if is_sparse { 1 << 14 } else { 0 }).unwrap();
        if is_sparse && self.rng.bool() {
            file.set_len(1 << 15).unwrap();
        }
        let usual = 0o644;
        let modes =
            [usual, usual, usual, usual, 0o600, 0o640, 0o666, 0o755, 0o444, 0o4755, 0o2750, 0o200];
        self.set_attributes(&path, &modes);
        if one_in(&mut self.rng, 6) {
            set_attribute(&path, pick(&mut self.rng, &["user.one", "user.two"]), name.as_bytes());
        }
        self.files.push(name.to_owned());
    }

    fn set_attributes(&mut self, path: &Path, modes: &[u32]) {
        let mut choose_id = |odds| match one_in(&mut self.rng, odds) && self.has_other_users {
            true => OTHER_USER,
            false => self.user,
        };
        lchown(path, Some(choose_id(14)), Some(choose_id(20))).unwrap();
        let mode = pick(&mut self.rng, modes);
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        if one_in(&mut self.rng, 8) {
            set_attribute(path, ACCESS_ACL, &self.acl(mode));
        }
    }

    /// Returns an ACL that gives a named user more than the owning group has.
    fn acl(&self, mode: u32) -> Vec<u8> {
        const ANYBODY: u32 = u32::MAX;
        let named = if self.has_other_users { OTHER_USER + 1 } else { self.user };
        let owner = (1, mode >> 6 & 7, ANYBODY);
        let others = (0x20, mode & 7, ANYBODY);
        let mut acl = 2_u32.to_le_bytes().to_vec();
        for (tag, rights, id) in [owner, (2, 7, named), (4, 0, ANYBODY), (0x10, 7, ANYBODY), others]
        {
            acl.extend([tag, 0, rights as u8, 0]);
            acl.extend(id.to_le_bytes());
        }
        acl
    }

    fn link_target(&mut self) -> String {
        let path = random_path(&mut self.rng);
        let name = pick(&mut self.rng, &NAMES);
        let root = self.root.display();
        match self.rng.u32(..12) {
            0..4 => name.to_owned(),
            4..6 => format!("../{path}"),
            6..9 => format!("{root}/{WORKING_DIRECTORY}/{path}"),
            9 | 10 => format!("{root}/outside/{name}"),
            _ => pick(&mut self.rng, &[".", "..", "a/", "nowhere"]).to_owned(),
        }
    }
}

fn set_attribute(path: &Path, name: &str, value: &[u8]) {
    match rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()) {
        // tmpfs has `user.` attributes only since Linux 6.6.
        Err(rustix::io::Errno::NOTSUP) => {}
        outcome => outcome.unwrap(),
    }
}
