//! `nix-store --generate-binary-cache-key`.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use nix_exec_base::settings::utf8;
use nix_exec_base::{Context, Result};

pub(super) fn generate(name: &OsStr, secret_file: &Path, public_file: &Path) -> Result<()> {
    let (secret, public) = nix_exec_store::generate_key(utf8(name)?)?;
    // A key that is there stays until both files have proved writable.
    let open =
        File::options().write(true).create(true).truncate(false).mode(0o600).open(secret_file);
    let mut file = open.at("creating", secret_file)?;
    fs::write(public_file, public).at("writing", public_file)?;
    let mut write = || {
        // It may be a pipe, or a file that others could read before.
        if file.metadata()?.is_file() {
            file.set_permissions(Permissions::from_mode(0o600))?;
            file.set_len(0)?;
        }
        file.write_all(secret.as_bytes())
    };
    write().at("writing", secret_file)
}
