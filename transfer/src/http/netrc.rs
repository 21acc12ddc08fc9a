//! The netrc format, with curl's double-quoted words.

const KEYWORDS: &[&str] = &["machine", "default", "login", "password", "account", "macdef"];

#[derive(Default)]
struct Entry {
    /// `None` for the `default` entry.
    machine: Option<String>,
    login: Option<String>,
    password: Option<String>,
}

/// `login:password` of the first entry for `host`, or else of the `default` entry. With a `user`,
/// other users' entries do not count.
pub(super) fn login(text: &str, host: &str, user: Option<&str>) -> Option<String> {
    let mut entries = entries(text);
    entries.retain(|it| it.login.is_some() || it.password.is_some());
    entries.retain(|it| user.is_none() || it.login.is_none() || it.login.as_deref() == user);
    let is_own = |it: &&Entry| it.machine.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(host));
    let entry = entries.iter().find(is_own).or(entries.iter().find(|it| it.machine.is_none()))?;
    let login = entry.login.as_deref().or(user).unwrap_or_default();
    Some(format!("{login}:{}", entry.password.as_deref().unwrap_or_default()))
}

fn entries(text: &str) -> Vec<Entry> {
    let mut entries = Vec::<Entry>::new();
    let mut words = words(text).into_iter().peekable();
    let is_keyword = |word: &str| KEYWORDS.iter().any(|known| word.eq_ignore_ascii_case(known));
    while let Some((word, _)) = words.next() {
        // A value that was forgotten must not swallow the beginning of the next entry.
        let mut value =
            || words.next_if(|(word, is_first)| !(*is_first && is_keyword(word))).map(|it| it.0);
        match (&*word.to_ascii_lowercase(), entries.last_mut()) {
            ("machine", _) => {
                entries
                    .push(Entry { machine: Some(value().unwrap_or_default()), ..Entry::default() });
            }
            ("default", _) => entries.push(Entry::default()),
            ("login", Some(entry)) => entry.login = value(),
            ("password", Some(entry)) => entry.password = value(),
            ("account", _) => drop(value()),
            _ => {}
        }
    }
    entries
}

/// Each word, and whether it is the first of its line.
fn words(text: &str) -> Vec<(String, bool)> {
    let mut words = Vec::new();
    let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    while let Some(line) = lines.next() {
        if line.starts_with("macdef") {
            lines.find(|line| line.is_empty());
        } else if !line.starts_with('#') {
            let (mut chars, before) = (line.chars(), words.len());
            while let Some(first) = chars.find(|c| !c.is_whitespace()) {
                let word = if first == '"' {
                    quoted(&mut chars)
                } else {
                    let rest = chars.by_ref().take_while(|c| !c.is_whitespace());
                    std::iter::once(first).chain(rest).collect()
                };
                words.push((word, words.len() == before));
            }
        }
    }
    words
}

fn quoted(chars: &mut std::str::Chars) -> String {
    std::iter::from_fn(|| match chars.next()? {
        '"' => None,
        '\\' => chars.next().map(|escaped| match escaped {
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            other => other,
        }),
        other => Some(other),
    })
    .collect()
}

#[test]
fn the_first_entry_that_applies_wins() {
    let login = |text, host| login(text, host, None);
    let text = "# machine a login no\nmachine a login me\n  password \"p \\\"w\"\n\
                macdef x\nmachine b login no\n\nmachine b password default\ndefault login any";
    assert_eq!(login(text, "A").unwrap(), "me:p \"w");
    assert_eq!(login(text, "b").unwrap(), ":default");
    assert_eq!(login(text, "c").unwrap(), "any:");
    assert_eq!(login("machine a login me", "c"), None);
}

#[test]
fn a_bad_entry_costs_itself_and_a_user_picks_among_the_rest() {
    let text =
        "machine a login x password\nMACHINE b login me password 1\nmachine b login you password 2";
    assert_eq!(login(text, "b", None).unwrap(), "me:1");
    assert_eq!(login(text, "b", Some("you")).unwrap(), "you:2");
    assert_eq!(login(text, "b", Some("other")), None);
}
