//! `nix-script-bash`, which is a part of nix-exec.

#[path = "../launcher.rs"]
mod launcher;

use launcher::main;
