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
        let is_octal = self.0.bytes().all(|digit| digit.is_ascii_digit());
        u32::from_str_radix(&self.0, 8).ok().filter(|&bits| is_octal && bits <= 0o7777)
    }

    /// What it makes of the mode `old`.
    pub fn apply(&self, old: u32, is_folder: bool) -> u32 {
        self.applied(old & 0o7777, is_folder, umask).unwrap_or(old)
    }

    fn applied(&self, mut mode: u32, is_folder: bool, umask: fn() -> u32) -> Option<u32> {
        const OPERATORS: [char; 3] = ['+', '-', '='];
        if let Some(bits) = self.exact() {
            return Some(bits);
        }
        for clause in self.0.split(',') {
            let (who, actions) = clause.split_at(clause.find(OPERATORS)?);
            let whom = bits_of(who, &[('u', 0o4700), ('g', 0o2070), ('o', 0o1007), ('a', 0o7777)])?;
            let (cleared, changed) =
                if whom == 0 { (0o7777, 0o7777 & !umask()) } else { (whom, whom) };
            for (operator, what) in actions.matches(OPERATORS).zip(actions.split(OPERATORS).skip(1))
            {
                let search = if is_folder || mode & 0o111 != 0 { 0o111 } else { 0 };
                let named = [
                    ('r', 0o444),
                    ('w', 0o222),
                    ('x', 0o111),
                    ('X', search),
                    ('s', 0o6000),
                    ('t', 0o1000),
                ];
                let bits = changed
                    & match what {
                        "u" => (mode >> 6 & 7) * 0o111,
                        "g" => (mode >> 3 & 7) * 0o111,
                        "o" => (mode & 7) * 0o111,
                        _ => bits_of(what, &named)?,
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
