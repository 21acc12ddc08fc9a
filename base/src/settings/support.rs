//! Telling the user about settings that we cannot honour, when they come to matter.

use super::row::{Row, Stage, Support, Type};
use super::{Error, Result, Settings, parse_flag, parse_size};

impl Settings {
    /// The warnings about settings that bear on `stage` and are not honoured. It fails if going
    /// on without one could lose data or trust.
    pub(crate) fn unsupported_at(&self, stage: Stage) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for row in self.assignments.iter().filter_map(|it| it.row) {
            let Row { name, default, help, .. } = row;
            match row.support {
                Support::Warns(at, assumed) if at == stage && !self.amounts_to(row, assumed) => {
                    warnings.push(format!("ignoring the unsupported setting '{name}' ({help})"));
                }
                Support::Refuses(at, act) if at == stage && !self.amounts_to(row, default) => {
                    return Err(Error::new(format!(
                        "nix-exec cannot {act} as '{name}' asks; pass '--option {name} {default}'"
                    )));
                }
                _ => {}
            }
        }
        Ok(warnings)
    }

    /// Whether the setting's value is `other`, however it is spelt.
    fn amounts_to(&self, row: &Row, other: &str) -> bool {
        let own = self.get(row.name).unwrap_or(other);
        match row.kind {
            Type::Flag => parse_flag(own) == parse_flag(other),
            Type::Number | Type::Seconds => parse_size(own) == parse_size(other),
            Type::Text | Type::Path | Type::Sandbox | Type::Jobs => own == other,
            Type::List | Type::Paths => {
                let other = Vec::from_iter(other.split_whitespace());
                self.list(row.name, &other) == other
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::parse_seconds;
    use super::super::table::TABLE;
    use super::*;

    #[test]
    fn the_table_is_sorted_and_its_defaults_have_their_types() {
        assert!(TABLE.is_sorted_by(|a, b| a.name < b.name));
        for row in TABLE {
            let parses = match row.kind {
                Type::Flag | Type::Sandbox => parse_flag(row.default).is_some(),
                Type::Number | Type::Jobs => parse_size(row.default).is_some(),
                Type::Seconds => parse_seconds(row.default).is_some(),
                Type::Paths => row.default.is_empty(),
                Type::Text | Type::List | Type::Path => true,
            };
            assert!(parses, "{}", row.name);
        }
    }

    #[test]
    fn only_the_last_value_counts_and_only_at_its_stage() {
        let mut settings = Settings::default();
        for (name, value) in
            [("download-speed", "1G"), ("download-speed", "0K"), ("use-cgroups", "no")]
        {
            settings.set(name, value);
        }
        assert_eq!(settings.unsupported_at(Stage::Download), Ok(vec![]));
        assert_eq!(settings.unsupported_at(Stage::Build), Ok(vec![]));
        settings.set("extra-impure-env", "A=b");
        assert!(settings.unsupported_at(Stage::Build).unwrap()[0].contains("'impure-env'"));
        settings.set("use-case-hack", "1");
        assert!(settings.unsupported_at(Stage::Store).is_err());
        assert_eq!(settings.unsupported_at(Stage::Evaluate), Ok(vec![]));
    }
}
