//! Where the files that ship beside the binary are: the C header, and unsafe-lib.nix with the
//! helpers that it imports.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use nix_exec_base::settings::xdg_home;
use nix_exec_base::{Context, Result};

use crate::world::shipped::HELPERS;

static FILES: &[(&str, &str)] = &[
    ("include/nix-exec.h", include_str!("../../../plugins/include/nix-exec.h")),
    ("share/nix/unsafe-lib.nix", include_str!("../../../share/nix/unsafe-lib.nix")),
];

/// The folder that has `bin/nix-exec`, `include/nix-exec.h` and `share/nix/unsafe-lib.nix`. Cargo
/// installs only the first, so unless the others lie beside it they are unpacked, once, to a folder
/// of this version's.
pub fn prefix() -> Result<PathBuf> {
    let running = std::env::current_exe().context(|| "finding the running program")?;
    // The caller may be nix-script, which is installed in the same folder.
    let binary = Some(running.with_file_name("nix-exec"))
        .filter(|beside| running.ends_with("nix-script") && beside.exists())
        .unwrap_or(running);
    let is_installed = |prefix: &&Path| FILES.iter().all(|(name, _)| prefix.join(name).exists());
    if let Some(prefix) = binary.ancestors().nth(2).filter(is_installed) {
        return Ok(prefix.into());
    }
    let prefix =
        xdg_home("XDG_DATA_HOME", ".local/share")?.join("nix-exec").join(env!("CARGO_PKG_VERSION"));
    let helpers = HELPERS.iter().map(|&(name, text)| (format!("share/nix/lib/{name}"), text));
    for (name, text) in helpers.chain(FILES.iter().map(|&(name, text)| (name.into(), text))) {
        // Where it is installed as it stands, unsafe-lib.nix asks for this table when it needs it.
        let text = text.replace(r#"bridge [ "effects" ]"#, &super::effect_table());
        let path = prefix.join(name);
        if !fs::read(&path).is_ok_and(|found| found == text.as_bytes()) {
            replace(&path, |new| {
                let mut file = fs::File::create_new(new)?;
                file.write_all(text.as_bytes())?;
                file.set_permissions(fs::Permissions::from_mode(0o444))
            })?;
        }
    }
    // This is how unsafe-lib.nix finds the binary.
    let link = prefix.join("bin/nix-exec");
    if link.canonicalize().ok().as_ref() != Some(&binary) {
        replace(&link, |new| symlink(&binary, new))?;
    }
    Ok(prefix)
}

/// Has `make` create a file under a new name, which then takes the place of `path` atomically.
fn replace(path: &Path, make: impl FnMut(&Path) -> std::io::Result<()>) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)
        .and_then(|()| Ok(tempfile::Builder::new().make_in(folder, make)?.persist(path)?))
        .at("unpacking", path)
}
