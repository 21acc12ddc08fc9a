//! `nix-script`, which is a part of nix-exec.

#[path = "../launcher.rs"]
mod launcher;

fn main() -> std::process::ExitCode {
    launcher::run()
}
