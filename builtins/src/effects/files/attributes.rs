//! What a file has besides its contents: an owner, a mode, an ACL and other extended attributes.
//!
//! Linux keeps an ACL in an extended attribute. The group bits of a file with an ACL are the ACL's
//! *mask*, the most that any named user or group is allowed. Copying those bits without the ACL would
//! give all of that to the file's group.

use std::collections::BTreeMap;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, XattrFlags};
use rustix::io::Errno;

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const SELINUX_LABEL: &[u8] = b"security.selinux";
/// These attributes vouch for a file's contents, so the kernel drops them when it is written to.
const BOUND_TO_CONTENTS: [&[u8]; 3] = [b"security.capability", b"security.evm", b"security.ima"];

const SET_ID_BITS: u32 = 0o6000;

/// A stored ACL is a version number, and then entries of a tag, permission bits and an ID.
const ACL_HEADER_SIZE: usize = 4;
const ACL_ENTRY_SIZE: usize = 8;
const TAG_OWNING_GROUP: u8 = 0x04;
const TAG_MASK: u8 = 0x10;
const TAG_OTHERS: u8 = 0x20;

/// The attributes that a file has, or is to be given.
#[derive(Clone)]
pub(super) struct Attributes {
    owner: (u32, u32),
    pub mode: u32,
    is_directory: bool,
    extended: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Attributes {
    /// Reads the attributes of the entry at `path`, without following a link.
    pub fn read(path: &Path, status: &Metadata) -> io::Result<Self> {
        let mut extended = BTreeMap::new();
        for name in list_names(|buffer| rustix::fs::llistxattr(path, buffer))? {
            let value = read_whole(|buffer| rustix::fs::lgetxattr(path, &name[..], buffer))?;
            extended.insert(name, value);
        }
        Ok(Self { extended, ..Self::without_extended(status) })
    }

    pub fn without_extended(status: &Metadata) -> Self {
        Self {
            owner: (status.uid(), status.gid()),
            mode: status.mode() & 0o7777,
            is_directory: status.is_dir(),
            extended: BTreeMap::new(),
        }
    }

    /// Returns the attributes that stay when the file gets other contents.
    pub fn for_new_contents(mut self) -> Self {
        self.extended.retain(|name, _| !BOUND_TO_CONTENTS.contains(&&name[..]));
        self
    }

    /// Returns the attributes that the file has after `source` is copied onto it.
    ///
    /// It keeps its owner and its ACL, and gains the source's other attributes. It gets the source's
    /// mode, except for rights that its group and others did not have before.
    pub fn after_copy_of(self, source: &Self) -> Self {
        let mut result = self.for_new_contents();
        let mut allowed = 0o700 | result.mode & 0o077;
        let special_bits = if result.is_directory {
            (result.mode | source.mode) & 0o7000
        } else {
            // Whoever can read a program could also run a copy of it.
            allowed |= (result.mode & 0o044) >> 2;
            source.mode_for_owner(result.owner) & 0o7000
        };
        let source_mode = match result.extended.contains_key(ACCESS_ACL) {
            true => source.mode,
            false => source.mode_without_acl(),
        };
        result.mode = special_bits | source_mode & allowed;
        for (name, value) in &source.extended {
            if name.starts_with(b"user.") {
                result.extended.insert(name.clone(), value.clone());
            }
        }
        result
    }

    /// Gives `file` exactly these attributes, or fails.
    pub fn apply(&self, file: &File) -> io::Result<()> {
        if owner_of(file)? != self.owner {
            fchown(file, Some(self.owner.0), Some(self.owner.1))?;
        }
        self.apply_extended(file, |_| true)?;
        file.set_permissions(Permissions::from_mode(self.mode))
    }

    /// Gives a new copy the mode, and as many extended attributes as its file system takes. The copy
    /// keeps the owner and the SELinux label that it was created with.
    pub fn apply_to_copy(&self, copy: &File) -> io::Result<()> {
        let mut mode = self.mode;
        if mode & SET_ID_BITS != 0 && !self.is_directory {
            mode = self.mode_for_owner(owner_of(copy)?);
        }
        if self.apply_extended(copy, |name| name != SELINUX_LABEL).is_err()
            && rustix::fs::fgetxattr(copy, ACCESS_ACL, &mut [0_u8; 0][..]).is_err()
        {
            mode &= self.mode_without_acl();
        }
        copy.set_permissions(Permissions::from_mode(mode))
    }

    /// Gives the mode and the ACL to a new pipe, socket or device, which must not be opened.
    pub fn apply_to_node(&self, node: &Path) -> io::Result<()> {
        _ = rustix::fs::lremovexattr(node, ACCESS_ACL);
        let has_acl = self.extended.get(ACCESS_ACL).is_some_and(|acl| {
            rustix::fs::lsetxattr(node, ACCESS_ACL, acl, XattrFlags::empty()).is_ok()
        });
        let mode = if has_acl { self.mode } else { self.mode_without_acl() };
        std::fs::set_permissions(node, Permissions::from_mode(mode))
    }

    /// Sets each wanted attribute that it can, and returns the first error.
    fn apply_extended(&self, file: &File, is_wanted: fn(&[u8]) -> bool) -> io::Result<()> {
        let present = list_names(|buffer| rustix::fs::flistxattr(file, buffer))?;
        // A new file inherits these from its directory.
        for name in present.iter().filter(|name| [ACCESS_ACL, DEFAULT_ACL].contains(&&name[..])) {
            if !self.extended.contains_key(name) {
                rustix::fs::fremovexattr(file, &name[..])?;
            }
        }
        if self.extended.keys().any(|name| name.starts_with(b"user.")) {
            grant_owner(file, 0o200)?;
        }
        let mut outcome = Ok(());
        // The order is reversed so that `user.` attributes come before the ACL, which may take away
        // the right to set them.
        for (name, value) in self.extended.iter().rev().filter(|(name, _)| is_wanted(name)) {
            let read = |buffer: &mut [u8]| rustix::fs::fgetxattr(file, &name[..], buffer);
            if present.contains(name) && read_whole(read).is_ok_and(|old| old == *value) {
                continue;
            }
            let value = if name == ACCESS_ACL { &closed_acl(value) } else { value };
            outcome =
                outcome.and(rustix::fs::fsetxattr(file, &name[..], value, XattrFlags::empty()));
        }
        Ok(outcome?)
    }

    /// Returns the mode for a copy with this owner, which must not lend its rights to somebody
    /// else's program.
    fn mode_for_owner(&self, owner: (u32, u32)) -> u32 {
        if owner == self.owner { self.mode } else { self.mode & !SET_ID_BITS }
    }

    /// Returns the mode with the rights of the owning group in place of the ACL's mask.
    fn mode_without_acl(&self) -> u32 {
        let entries = self.extended.get(ACCESS_ACL).and_then(|acl| acl.get(ACL_HEADER_SIZE..));
        let mut entries = entries.unwrap_or_default().chunks_exact(ACL_ENTRY_SIZE);
        match entries.find(|entry| entry[0] == TAG_OWNING_GROUP) {
            Some(entry) => self.mode & (!0o070 | u32::from(entry[2]) << 3),
            None => self.mode,
        }
    }
}

/// Returns the flags of an entry that `chattr` sets, and whether something is mounted on it.
pub(super) fn special_flags(path: &Path) -> StatxAttributes {
    let status = rustix::fs::statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty());
    status.map_or(StatxAttributes::empty(), |status| status.stx_attributes)
}

/// Adds `rights` to the mode of a new entry, should the umask or a default ACL have withheld them.
pub(super) fn grant_owner(file: &File, rights: u32) -> io::Result<()> {
    let mode = file.metadata()?.mode();
    if mode & rights == rights {
        return Ok(());
    }
    file.set_permissions(Permissions::from_mode(mode | rights))
}

/// Whether this process may change the mode of a file, or make another with the same owner.
pub(super) fn may_change(file: &Metadata) -> bool {
    let user = rustix::process::geteuid();
    user.is_root() || user.as_raw() == file.uid()
}

/// Returns an ACL that lets nobody but the owner in, until the file's mode is set. That sets the mask
/// and the rights of others, and they may be narrower than they were.
fn closed_acl(acl: &[u8]) -> Vec<u8> {
    let mut closed = acl.to_vec();
    let entries = closed.get_mut(ACL_HEADER_SIZE..).unwrap_or_default();
    for entry in entries.chunks_exact_mut(ACL_ENTRY_SIZE) {
        if matches!(entry[0], TAG_MASK | TAG_OTHERS) {
            entry[2] = 0;
        }
    }
    closed
}

fn owner_of(file: &File) -> io::Result<(u32, u32)> {
    let status = file.metadata()?;
    Ok((status.uid(), status.gid()))
}

/// Returns the names of a file's extended attributes, or none if its file system has no such thing.
fn list_names(list: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> io::Result<Vec<Vec<u8>>> {
    let text = match read_whole(list) {
        Err(Errno::NOTSUP | Errno::NOSYS | Errno::NODATA) => Vec::new(),
        text => text?,
    };
    let names = text.split(|&byte| byte == 0).filter(|name| !name.is_empty());
    Ok(names.map(<[u8]>::to_vec).collect())
}

/// Returns what `read` puts into a buffer, which is made larger if it says so.
fn read_whole(read: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    /// The kernel allows no longer value, and no longer list of names.
    const MAX_SIZE: usize = 64 << 10;
    let mut small = [0; 256];
    match read(&mut small) {
        Err(Errno::RANGE) => {
            let mut large = vec![0; MAX_SIZE];
            read(&mut large).map(|size| large[..size].to_vec())
        }
        size => Ok(small[..size?].to_vec()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(mode: u32) -> Attributes {
        Attributes { owner: (1, 1), mode, is_directory: false, extended: BTreeMap::new() }
    }

    /// The owning group may do nothing, and one other user may read and write.
    fn file_with_acl() -> Attributes {
        let mut acl = vec![2, 0, 0, 0];
        for (tag, rights) in [(1, 6), (2, 6), (TAG_OWNING_GROUP, 0), (TAG_MASK, 6), (TAG_OTHERS, 0)]
        {
            acl.extend([tag, 0, rights, 0, 9, 0, 0, 0]);
        }
        Attributes { extended: [(ACCESS_ACL.to_vec(), acl)].into(), ..file(0o660) }
    }

    #[test]
    fn a_copy_opens_its_destination_to_nobody_new() {
        for (old, source, expected) in [
            (0o600, 0o644, 0o600),
            (0o644, 0o600, 0o600),
            (0o640, 0o755, 0o750),
            (0o444, 0o666, 0o644),
        ] {
            assert_eq!(file(old).after_copy_of(&file(source)).mode, expected);
        }
    }

    #[test]
    fn the_mask_of_an_acl_does_not_become_the_rights_of_a_group() {
        assert_eq!(file(0o666).after_copy_of(&file_with_acl()).mode, 0o600);
    }

    #[test]
    fn a_program_keeps_its_set_id_bits_only_under_the_same_owner() {
        assert_eq!(file(0o755).after_copy_of(&file(0o4755)).mode, 0o4755);
        let foreign = Attributes { owner: (2, 1), ..file(0o4755) };
        assert_eq!(file(0o755).after_copy_of(&foreign).mode, 0o755);
    }
}
