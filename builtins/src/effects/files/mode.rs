//! Modes of files, as chmod(1) writes them.

use nix_exec_evaluator::{Error, Evaluator, Result, Value};
use serde::Serialize;

use crate::pure::arguments::text;

/// Octal digits, or changes such as `u+x,go=`.
#[derive(Serialize)]
pub(super) struct Mode(String);

impl Mode {
    pub fn of(ev: &Evaluator, value: Value) -> Result<Self> {
        let hint = "a mode is a string like \"600\"; 'chmod' also takes one like \"u+x\"";
        let mode = Self(text(ev, value).map_err(|error| error.with_hint(hint.to_owned()))?);
        match mode.applied(0, false, || 0) {
            Some(_) => Ok(mode),
            None => {
                Err(Error::other(format!("'{}' is not a mode", mode.0)).with_hint(hint.to_owned()))
            }
        }
    }

    /// Its bits, if it is in octal.
    pub fn exact(&self) -> Option<u32> {
        octal(&self.0)
    }

    /// What it makes of the mode `old`.
    pub fn apply(&self, old: u32, is_directory: bool) -> u32 {
        self.applied(old & 0o7777, is_directory, umask).unwrap_or(old)
    }

    fn applied(&self, mut mode: u32, is_directory: bool, umask: fn() -> u32) -> Option<u32> {
        const OPERATORS: [char; 3] = ['+', '-', '='];
        // A directory keeps its set-ID bits unless they are named, or the mode has five digits.
        let kept = if is_directory { 0o6000 } else { 0 };
        if let Some(bits) = self.exact() {
            return Some(if self.0.len() < 5 { bits | mode & kept } else { bits });
        }
        for clause in self.0.split(',') {
            let (who, actions) = clause.split_at(clause.find(OPERATORS)?);
            let whom = bits_of(who, &[('u', 0o4700), ('g', 0o2070), ('o', 0o1007), ('a', 0o7777)])?;
            let operands = actions.split(OPERATORS).skip(1);
            for (operator, what) in actions.matches(OPERATORS).zip(operands) {
                let (bits, cleared) = match octal(what) {
                    Some(bits) if who.is_empty() && actions.ends_with(what) => (bits, 0o7777),
                    _ if whom == 0 => {
                        (symbolic(what, mode, is_directory)? & !umask(), 0o7777 & !kept)
                    }
                    _ => (symbolic(what, mode, is_directory)? & whom, whom & !kept),
                };
                mode = match operator {
                    "+" => mode | bits,
                    "-" => mode & !bits,
                    _ => mode & !cleared | bits,
                };
            }
        }
        Some(mode)
    }
}

fn octal(text: &str) -> Option<u32> {
    let has_only_digits = text.bytes().all(|digit| digit.is_ascii_digit());
    u32::from_str_radix(text, 8).ok().filter(|&bits| has_only_digits && bits <= 0o7777)
}

/// Returns the bits that letters like `rwX` or `u` stand for, in a file that now has `mode`.
fn symbolic(letters: &str, mode: u32, is_directory: bool) -> Option<u32> {
    let search = if is_directory || mode & 0o111 != 0 { 0o111 } else { 0 };
    let named =
        [('r', 0o444), ('w', 0o222), ('x', 0o111), ('X', search), ('s', 0o6000), ('t', 0o1000)];
    match letters {
        "u" => Some((mode >> 6 & 7) * 0o111),
        "g" => Some((mode >> 3 & 7) * 0o111),
        "o" => Some((mode & 7) * 0o111),
        _ => bits_of(letters, &named),
    }
}

fn bits_of(letters: &str, named: &[(char, u32)]) -> Option<u32> {
    letters.chars().try_fold(0, |all, letter| Some(all | named.iter().find(|it| it.0 == letter)?.1))
}

/// The system call would change it for a moment, under the other threads.
fn umask() -> u32 {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let line = status.lines().find_map(|line| line.strip_prefix("Umask:"));
    line.and_then(|digits| u32::from_str_radix(digits.trim(), 8).ok()).unwrap_or(0o022)
}
