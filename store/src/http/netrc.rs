//! The netrc format, with curl's double-quoted words.

/// `login:password` of the entry for `host`, or else of the `default` entry.
pub(super) fn login(text: &str, host: &str) -> Option<String> {
    let mut words = words(text).into_iter();
    let (mut applies, mut login, mut password) = (false, None, None);
    while let Some(word) = words.next() {
        match &*word {
            "machine" | "default" if applies => break,
            "machine" => applies = words.next()?.eq_ignore_ascii_case(host),
            "default" => applies = true,
            "login" => login = words.next().filter(|_| applies),
            "password" => password = words.next().filter(|_| applies),
            "account" => drop(words.next()),
            _ => {}
        }
    }
    (login.is_some() || password.is_some())
        .then(|| format!("{}:{}", login.unwrap_or_default(), password.unwrap_or_default()))
}

fn words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut lines = text.lines().map(str::trim);
    while let Some(line) = lines.next() {
        if line.starts_with("macdef") {
            lines.find(|line| line.is_empty());
        } else if !line.starts_with('#') {
            let mut chars = line.chars();
            while let Some(first) = chars.find(|c| !c.is_whitespace()) {
                words.push(if first == '"' {
                    quoted(&mut chars)
                } else {
                    let rest = chars.by_ref().take_while(|c| !c.is_whitespace());
                    std::iter::once(first).chain(rest).collect()
                });
            }
        }
    }
    words
}

fn quoted(chars: &mut std::str::Chars) -> String {
    std::iter::from_fn(|| match chars.next()? {
        '"' => None,
        '\\' => chars.next(),
        other => Some(other),
    })
    .collect()
}

#[test]
fn the_first_entry_that_applies_wins() {
    let text = "# machine a login no\nmachine a login me\n  password \"p \\\"w\"\n\
                macdef x\nmachine b login no\n\nmachine b password default\ndefault login any";
    assert_eq!(login(text, "A").unwrap(), "me:p \"w");
    assert_eq!(login(text, "b").unwrap(), ":default");
    assert_eq!(login(text, "c").unwrap(), "any:");
    assert_eq!(login("machine a login me", "c"), None);
}
