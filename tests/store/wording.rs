//! Warnings and key phrases that people and scripts search for.

use super::place::{Run, with_plain_store};
use crate::support::assert_contains;

#[test]
fn a_deprecated_hash_format_works_with_a_warning() {
    with_plain_store(|place| {
        let convert = |format: &str| {
            let hash = r#"hash = builtins.hashString "md5" ""; hashAlgo = "md5";"#;
            let call = format!(r#"builtins.convertHash {{ {hash} toHashFormat = "{format}"; }}"#);
            place.instantiate(&call).with(&["--eval"]).ok()
        };
        let (old, new) = (convert("base32"), convert("nix32"));
        assert_eq!((&*old.out, &*new.err), (&*new.out, ""));
        assert_contains(&old.err, r#""base32" is a deprecated alias for hash format "nix32""#);
    });
}

#[test]
fn only_a_derivation_has_outputs_to_choose_from() {
    with_plain_store(|place| {
        place.write("file", "text");
        let output = place.nix_store(&["--add", "file"]).ok().out + "!out";
        place.nix_store(&["--realise", &output]).fails(1, "is not a valid derivation path");
    });
}
