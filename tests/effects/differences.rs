//! The differences from coreutils and bash that we intend. Each is a named row of one table in the
//! manual, and a comparison may excuse a difference only by naming its row.

use std::collections::BTreeMap;
use std::fs;
use std::sync::LazyLock;

use crate::support::checkout;

static ROWS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let page = fs::read_to_string(checkout("docs/differences.md")).unwrap();
    let section =
        page.split("\n## ").find(|section| section.starts_with("From coreutils and bash"));
    let rows =
        section.unwrap().lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    rows.filter(|name| name.starts_with(char::is_uppercase)).map(str::to_owned).collect()
});

/// Fails unless the manual has a row of this name.
#[track_caller]
pub fn intended(row: &'static str) -> &'static str {
    assert!(ROWS.iter().any(|known| known == row), "docs/differences.md lacks the row '{row}'");
    row
}

/// Counts how the comparisons of a generated test came out.
#[derive(Default)]
pub struct Tally(BTreeMap<&'static str, usize>);

impl Tally {
    pub fn count(&mut self, outcome: &'static str) {
        *self.0.entry(outcome).or_default() += 1;
    }

    pub fn of(&self, outcome: &str) -> usize {
        self.0.get(outcome).copied().unwrap_or(0)
    }

    pub fn print(&self) {
        self.0.iter().for_each(|(outcome, count)| println!("{count:8} {outcome}"));
    }
}

#[test]
fn each_row_of_the_manual_is_named_by_a_test() {
    let files =
        ["files/verdict.rs", "globs.rs", "parents.rs", "pipes.rs", "terminal.rs", "writing.rs"];
    let read = |file| fs::read_to_string(checkout("tests/effects").join(file)).unwrap();
    let sources = files.map(read).concat();
    let unused = Vec::from_iter(ROWS.iter().filter(|row| !sources.contains(&format!("\"{row}\""))));
    assert!(ROWS.len() > 10 && unused.is_empty(), "{unused:?}");
}
