//! Settings on a command line: `--NAME VALUE`, `--NAME`, `--no-NAME` and `--extra-NAME VALUE`.

use super::row::{Row, Support, Type};
use super::{Settings, TABLE, find};
use crate::Result;

/// A flag that assigns to a setting.
#[derive(Clone, Debug)]
pub struct Flag {
    /// Without its dashes.
    pub long: String,
    /// The name that it assigns to, as [`Settings::set`] takes it.
    pub name: String,
    /// The value that it assigns. If there is none, the next word is the value.
    pub implied: Option<&'static str>,
    row: &'static Row,
}

impl Flag {
    /// The flag `--LONG`, if a setting has it.
    pub fn named(long: &str) -> Option<Self> {
        let unprefixed = long.split_once('-').map(|(_, rest)| rest);
        let rows = [Some(long), unprefixed].into_iter().flatten();
        rows.filter_map(|name| Some(Self::of(find(name)?, name)))
            .flatten()
            .find(|it| it.long == long)
    }

    /// Every flag of every setting, older names aside.
    pub fn all() -> impl Iterator<Item = Self> {
        TABLE.iter().flat_map(|row| Self::of(row, row.name))
    }

    /// Those that `--help` lists. Of a list's flags that is the one that adds to it.
    pub fn listed() -> impl Iterator<Item = Self> {
        let rows = TABLE.iter().filter(|row| row.listed.is_some());
        rows.filter_map(|row| Self::of(row, row.name).into_iter().next())
    }

    /// The flags of `row` under one of its names, the most useful first.
    fn of(row: &'static Row, name: &str) -> Vec<Self> {
        let switch = |prefix: &str, value| Self {
            long: format!("{prefix}{name}"),
            name: name.into(),
            implied: Some(value),
            row,
        };
        let valued = |long: String| Self { name: long.clone(), long, implied: None, row };
        match row.kind {
            Type::Flag => vec![switch("", "true"), switch("no-", "false")],
            Type::Sandbox => {
                vec![switch("", "true"), switch("no-", "false"), switch("relaxed-", "relaxed")]
            }
            Type::List | Type::Paths => vec![valued(format!("extra-{name}")), valued(name.into())],
            _ => vec![valued(name.into())],
        }
    }

    /// A line about its setting.
    pub fn help(&self) -> &'static str {
        self.row.help
    }

    /// The letter that stands for its setting.
    pub fn short(&self) -> Option<char> {
        self.row.listed?.short
    }

    /// What its value is called, if it takes one.
    pub fn value_name(&self) -> Option<&'static str> {
        let by_type = match self.row.kind {
            Type::Flag | Type::Sandbox => return None,
            Type::Number | Type::Jobs => "N",
            Type::Seconds => "SECONDS",
            Type::Text => "TEXT",
            Type::Path => "PATH",
            Type::List => "WORDS",
            Type::Paths => "PATHS",
        };
        Some(self.row.listed.map_or(by_type, |listed| listed.value))
    }

    /// The flags, the default and the help of each setting that we honour.
    pub fn manual() -> String {
        let entry = |row: &'static Row| {
            let flags = Self::of(row, row.name).into_iter().map(|flag| match flag.value_name() {
                Some(value) => format!("--{} <{value}>", flag.long),
                None => format!("--{}", flag.long),
            });
            let default = match row.default {
                "" => String::new(),
                default => format!(" [default: {default}]"),
            };
            format!("  {}\n          {}{default}\n", Vec::from_iter(flags).join(", "), row.help)
        };
        TABLE.iter().filter(|row| matches!(row.support, Support::Honoured)).map(entry).collect()
    }
}

/// The setting that someone who wrote the unknown `name` may have meant.
pub fn near_name(name: &str) -> Option<String> {
    let names = Flag::all().map(|flag| (strsim::damerau_levenshtein(name, &flag.name), flag.name));
    names.min().filter(|(distance, _)| *distance <= name.len() / 3).map(|(_, name)| name)
}

impl Settings {
    /// As [`set`](Self::set), for a command line. It says whether there is such a setting, and
    /// refuses a bad limit for builds, which would otherwise show as the failure of the first one.
    pub fn set_checked(&mut self, name: &str, value: &str) -> Result<bool> {
        self.set(name, value);
        let Some(last) = self.assignments.last() else { return Ok(false) };
        let is_list = |row: &Row| matches!(row.kind, Type::List | Type::Paths);
        let Some(row) = last.row.filter(|row| !last.appends || is_list(row)) else {
            return Ok(false);
        };
        match row.name {
            "max-jobs" => _ = self.max_jobs()?,
            "cores" => _ = self.cores()?,
            "timeout" | "max-silent-time" => _ = self.seconds(row.name)?,
            _ => {}
        }
        Ok(true)
    }
}
