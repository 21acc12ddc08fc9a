//! Which file of a folder `nix-shell` loads.

use nix_exec_evaluator::{Error, Evaluator, Path, Result};
use nix_exec_store::nar::FileType;

use crate::world::{IntoEval, Link, World};

/// The file that `path` means to nix-shell, or without one the working folder does.
pub fn shell_file(ev: &Evaluator, path: Option<Path>) -> Result<Path> {
    const SETTING: &str = "nix-shell-always-looks-for-shell-nix";
    let world = World::of(ev);
    let folder = match path {
        None => ev.path(world.working_folder()?),
        Some(path) => match world.probe(&path, Link::Keep)? {
            Ok(FileType::Symlink) => ev.path(world.resolve(&path, Link::Follow)?),
            _ => path,
        },
    };
    if let Some(path) = path
        && !matches!(world.probe(&folder, Link::Follow)?, Ok(FileType::Directory))
    {
        return Ok(path);
    }
    let existing = |name: &str| -> Result<_> {
        let file = ev.path([&folder, &b"/"[..], name.as_bytes()].concat());
        Ok(world.probe(&file, Link::Keep)?.is_ok().then_some(file))
    };
    if let Some(file) = existing("shell.nix")? {
        if path.is_none() || world.settings().nix_shell_always_looks_for_shell_nix().into_eval()? {
            return Ok(file);
        }
        world.warn(format_args!(
            "Skipping '{file}', because the setting '{SETTING}' is disabled. This is a deprecated \
             behavior. Consider enabling '{SETTING}'."
        ));
    }
    existing("default.nix")?.ok_or_else(|| {
        Error::other(match path {
            Some(_) => format!("neither 'shell.nix' nor 'default.nix' found in '{folder}'"),
            None => "no argument specified and no 'shell.nix' or 'default.nix' file found in the working directory".into(),
        })
    })
}
