//! The `#!` lines of a script.

mod expression;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::{BString, ByteSlice};
pub use expression::Expression;
use nix_exec_base::{Context, Error, Result};
use nix_exec_evaluator::nearest;
use serde_json::{Value, json};

use crate::packages::pin::Pin;

const KEYS: &[&str] = &[
    "build",
    "buildInputs",
    "buildPhase",
    "buildRoot",
    "interpreter",
    "nixpkgs",
    "nixpkgsConfig",
    "runtimeFiles",
    "runtimeInputs",
];

/// What a script's directives, or the flags that stand for them, ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Directives {
    /// `build`: shell code that reads `$SRC` and writes `$OUT`.
    pub build_command: Option<BString>,
    /// `buildRoot`: the folder whose files the build sees.
    pub build_root: Option<PathBuf>,
    /// `buildInputs`: packages for the build.
    pub build_inputs: Vec<Expression>,
    /// `interpreter`: the shell words of a command that is given the built file.
    pub interpreter: Option<BString>,
    /// `runtimeInputs`: packages whose programs lead `PATH`.
    pub runtime_inputs: Vec<Expression>,
    /// `runtimeFiles`: files of the build root to keep beside the program.
    pub runtime_files: Vec<PathBuf>,
    /// `nixpkgs`: the flake reference that takes the place of `<nixpkgs>`.
    pub(crate) nixpkgs: Option<Pin>,
    /// `nixpkgsConfig`: the argument of `import <nixpkgs>`.
    pub nixpkgs_config: Option<Expression>,
    /// Every line, since wrappers have directives of their own.
    lines: Vec<Line>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Line {
    number: usize,
    key: BString,
    value: BString,
}

impl Directives {
    /// Reads every line of `script` that begins with `indicator`.
    pub fn parse(script: &[u8], indicator: &str) -> Result<Self> {
        if indicator.is_empty() {
            return Err(Error::new("the indicator of directives may not be empty; try '#!'"));
        }
        let script = script.strip_prefix("\u{feff}".as_bytes()).unwrap_or(script);
        let lines = script.lines().zip(1..).filter_map(|(line, number)| {
            let line = line.strip_prefix(indicator.as_bytes())?.trim_ascii();
            let (key, value) = line.split_at(line.find_byteset(" \t")?);
            Some(Line { number, key: key.into(), value: value.trim_ascii().into() })
        });
        let lines: Vec<_> = lines.collect();
        let text = |value: &[u8]| Ok(BString::from(value));
        let path = |value: &[u8]| PathBuf::from(OsStr::from_bytes(value));
        let paths =
            |value: &[u8]| Ok(value.fields_with(|c| c.is_ascii_whitespace()).map(path).collect());
        Ok(Self {
            build_command: once(&lines, &["build", "buildPhase"], text)?,
            build_root: once(&lines, &["buildRoot"], |value| Ok(path(value)))?,
            build_inputs: joined(&lines, "buildInputs", Expression::parse_list)?,
            interpreter: once(&lines, &["interpreter"], text)?,
            runtime_inputs: joined(&lines, "runtimeInputs", Expression::parse_list)?,
            runtime_files: joined(&lines, "runtimeFiles", paths)?,
            nixpkgs: once(&lines, &["nixpkgs"], Pin::parse)?,
            nixpkgs_config: once(&lines, &["nixpkgsConfig"], Expression::parse_set)?,
            lines,
        })
    }

    /// Lets `flags` replace the single values and add to the lists.
    pub(crate) fn merge(self, flags: Self) -> Self {
        Self {
            build_command: flags.build_command.or(self.build_command),
            build_root: flags.build_root.or(self.build_root),
            build_inputs: union(self.build_inputs, flags.build_inputs),
            interpreter: flags.interpreter.or(self.interpreter),
            runtime_inputs: union(self.runtime_inputs, flags.runtime_inputs),
            runtime_files: union(self.runtime_files, flags.runtime_files),
            nixpkgs: self.nixpkgs,
            nixpkgs_config: flags.nixpkgs_config.or(self.nixpkgs_config),
            lines: self.lines,
        }
    }

    /// The build inputs, then the runtime inputs.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = &Expression> {
        self.build_inputs.iter().chain(&self.runtime_inputs)
    }

    /// A complaint about each line whose key is nearly one of ours.
    pub(crate) fn misspellings(&self) -> impl Iterator<Item = String> {
        let unknown = self.lines.iter().filter(|line| !KEYS.iter().any(|key| line.key == *key));
        unknown.filter_map(|Line { number, key, .. }| {
            let hint = nearest(key, KEYS)?;
            Some(format!("line {number}: there is no directive '{key}'; {hint}"))
        })
    }

    /// As `--parse` prints them.
    pub fn to_json(&self) -> String {
        let text = |text: &BString| text.to_string();
        let path = |path: &PathBuf| path.display().to_string();
        let code = |expression: &Expression| json!({ "raw": expression.as_str() });
        let mut raw = BTreeMap::<_, Vec<_>>::new();
        for line in &self.lines {
            raw.entry(text(&line.key)).or_default().push(text(&line.value));
        }
        let set = json!({
            "build_command": self.build_command.as_ref().map(text),
            "build_root": self.build_root.as_ref().map(path),
            "build_inputs": Value::from_iter(self.build_inputs.iter().map(code)),
            "interpreter": self.interpreter.as_ref().map(text),
            "runtime_inputs": Value::from_iter(self.runtime_inputs.iter().map(code)),
            "runtime_files": Value::from_iter(self.runtime_files.iter().map(path)),
            "nixpkgs_config": self.nixpkgs_config.as_ref().map(code),
            "raw": raw,
        });
        set.to_string()
    }
}

impl Line {
    fn read<T>(&self, value: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let parsed = match value.contains(&0) {
            true => Err(Error::new("it holds a NUL byte")),
            false => parse(value),
        };
        parsed.context(|| format!("line {}: in '{}'", self.number, self.key))
    }
}

/// The value of a directive that may be given once, under any of its `keys`.
fn once<T>(
    lines: &[Line],
    keys: &[&str],
    parse: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<Option<T>> {
    let mut found = lines.iter().filter(|line| keys.iter().any(|key| line.key == *key));
    match (found.next(), found.next()) {
        (Some(first), Some(second)) => Err(Error::new(format!(
            "line {}: '{}' was given on line {} already; keep one of the two",
            second.number, keys[0], first.number
        ))),
        (line, _) => line.map(|line| line.read(&line.value, parse)).transpose(),
    }
}

/// The items of a directive whose lines are read as one text, so that an item may span them.
fn joined<T>(
    lines: &[Line],
    key: &str,
    parse: impl FnOnce(&[u8]) -> Result<Vec<T>>,
) -> Result<Vec<T>> {
    let found = || lines.iter().filter(|line| line.key == key);
    let text = bstr::join("\n", found().map(|line| &line.value));
    found().next().map_or(Ok(Vec::new()), |first| first.read(&text, parse))
}

fn union<T: PartialEq>(first: Vec<T>, second: Vec<T>) -> Vec<T> {
    let mut all = Vec::new();
    for item in first.into_iter().chain(second) {
        if !all.contains(&item) {
            all.push(item);
        }
    }
    all
}
