//! `--generate`: a program's man page and shell completions, made from its flags.

use clap::{Command, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;
use nix_exec_base::Context;
use nix_exec_builtins::Exit;

#[derive(Clone, Copy, ValueEnum)]
pub enum Kind {
    Man,
    Bash,
    Zsh,
    Fish,
}

/// Writes the man page of `command`, or its completions for a shell, to standard output.
pub fn print(kind: Kind, mut command: Command) -> Result<(), Exit> {
    let name = command.get_name().to_owned();
    let mut text = Vec::new();
    match kind {
        Kind::Man => Man::new(command).render(&mut text).context(|| "making the man page")?,
        Kind::Bash => clap_complete::generate(Shell::Bash, &mut command, name, &mut text),
        Kind::Zsh => clap_complete::generate(Shell::Zsh, &mut command, name, &mut text),
        Kind::Fish => clap_complete::generate(Shell::Fish, &mut command, name, &mut text),
    }
    crate::print(&text)
}
