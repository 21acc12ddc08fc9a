//! Scripts with `#! nix-shell` lines.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix_exec_base::{Context, Error, Result};
use nix_exec_script::shell::quote;

pub struct Script {
    path: PathBuf,
    arguments: Vec<OsString>,
}

impl Script {
    /// If the first argument of a command line is a file that begins with `#!`, takes it and all
    /// that follows, and leaves the words of its `#! nix-shell` lines instead.
    pub fn among(command_line: &mut Vec<OsString>) -> Result<Option<Self>> {
        // What was read from a pipe would be lost to evaluation.
        let path = command_line.get(1).map(PathBuf::from).filter(|path| path.is_file());
        let Some((Ok(text), path)) = path.map(|path| (fs::read(&path), path)) else {
            return Ok(None);
        };
        let mut lines = text.split_str("\n").zip(1..).filter(|(line, _)| !line.is_empty());
        if !lines.next().is_some_and(|(line, _)| line.starts_with(b"#!")) {
            return Ok(None);
        }
        let arguments = command_line.drain(1..).skip(1).collect();
        for (line, number) in lines {
            if let Some(rest) = line.strip_prefix(b"#!")
                && let Some(rest) = rest.trim_ascii().strip_prefix(b"nix-shell")
                && rest.first().is_some_and(u8::is_ascii_whitespace)
            {
                let words = words(rest).context(|| format!("{}:{number}", path.display()))?;
                command_line.extend(words.into_iter().map(OsString::from_vec));
            }
        }
        Ok(Some(Self { path, arguments }))
    }

    /// The folder that it was named in, whatever links lead there.
    pub fn folder(&self) -> Result<PathBuf> {
        let path = std::path::absolute(&self.path).at("locating", &self.path)?;
        let folder = path.parent().unwrap_or(Path::new("/")).as_os_str().as_bytes();
        Ok(OsString::from_vec(nix_exec_evaluator::Path::normalize(folder)).into())
    }

    /// Shell code that becomes `interpreter`, itself shell code, with the script and its arguments.
    pub fn command(&self, interpreter: &OsStr) -> OsString {
        let interpreter = interpreter.as_bytes();
        // Perl and Ruby would obey the first line, and start nix-shell again. Perl does not if it
        // has another name, nor Ruby for a file that is loaded.
        let exec = if interpreter.contains_str("perl") { "exec -a PERL" } else { "exec" };
        let mut words = vec![exec.into(), interpreter.to_vec()];
        words.extend(interpreter.contains_str("ruby").then(|| "-e 'load(ARGV.shift)' --".into()));
        words.push(quote(self.path.as_os_str().as_bytes()));
        words.extend(self.arguments.iter().map(|argument| quote(argument.as_bytes())));
        OsString::from_vec(words.join(&b' '))
    }
}

/// Whether shell code is only words, with nothing to expand or to run.
pub fn is_plain(code: &OsStr) -> bool {
    code.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b" +-./=_".contains(byte))
}

/// Splits a line as a shell would, but a backslash within `"` escapes any character.
fn words(line: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut words, mut word, mut open) = (Vec::new(), None::<Vec<u8>>, None);
    let mut bytes = line.iter().copied();
    while let Some(byte) = bytes.next() {
        if open.is_none() && byte.is_ascii_whitespace() {
            words.extend(word.take());
            continue;
        }
        let word = word.get_or_insert_default();
        match (open, byte) {
            (None, b'"' | b'\'') => open = Some(byte),
            (Some(quote), _) if byte == quote => open = None,
            (None | Some(b'"'), b'\\') => word.extend(bytes.next()),
            _ => word.push(byte),
        }
    }
    match open {
        Some(_) => Err(Error::new("unterminated quote in shebang line")),
        None => Ok(words.into_iter().chain(word).collect()),
    }
}
