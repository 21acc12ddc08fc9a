//! What evaluation says to people.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use bstr::ByteSlice;
use nix_exec_base::Level;
use nix_exec_evaluator::Result;

use super::{IntoEval, World};

impl World {
    /// Shows a program's own trace or warning. Older code warns by a trace that says so.
    pub fn show(&self, text: &[u8]) {
        if self.resources.recorder.is_on() && text[..text.len().min(40)].contains_str("warning:") {
            self.resources.recorder.warning(text);
        }
        complain(text);
    }

    /// Shows a warning of ours.
    pub fn warn(&self, text: impl Display) {
        if self.config().log.level() >= Level::Warn {
            self.resources.recorder.warning(format!("warning: {text}\n").as_bytes());
        }
        self.config().log.warn(text);
    }

    pub fn aborts_on_warnings(&self) -> Result<bool> {
        let variable = self.resources.machine.variable("NIX_ABORT_ON_WARN".as_ref());
        let by_variable = variable.is_some_and(|it| it == "1" || it == "yes" || it == "true");
        Ok(by_variable || self.settings().abort_on_warn().into_eval()?)
    }
}

/// Writes to standard error. If that fails there is nowhere left to say so.
pub(crate) fn complain(text: &[u8]) {
    _ = std::io::stderr().write_all(&plain_unless_terminal(text));
}

#[expect(clippy::disallowed_methods, reason = "messages are remembered with their colours")]
pub(crate) fn wants_color() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let is_dumb = std::env::var_os("TERM").is_none_or(|term| term == "dumb");
    std::io::stderr().is_terminal() && !is_set("NO_COLOR") && !is_dumb
}

/// Nixpkgs colours its messages, and counts on the colours being removed for a log.
pub(crate) fn plain_unless_terminal(text: &[u8]) -> Vec<u8> {
    match text.contains(&0x1b) && !wants_color() {
        true => anstream::adapter::strip_bytes(text).into_vec(),
        false => text.to_vec(),
    }
}
