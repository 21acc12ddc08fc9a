//! Nix files that are part of the binary, and that programs import by these paths.

pub(crate) const DERIVATION: &str = "/derivation-internal.nix";
pub(crate) const FLAKE_OUTPUTS: &str = "/flake-outputs-internal.nix";
pub(crate) const IMPORTED_DERIVATION: &str = "/imported-derivation-internal.nix";

struct File {
    /// What stands between `<` and `>` to find it, when the lookup path has no such file.
    lookup: Option<&'static str>,
    path: &'static str,
    text: &'static str,
}

static FILES: &[File] = &[
    File {
        lookup: Some("nix/fetchurl.nix"),
        path: "/fetchurl.nix",
        text: include_str!("../../../share/nix/fetchurl.nix"),
    },
    File {
        lookup: Some("nix-exec/host"),
        path: "/nix-exec-host.nix",
        text: include_str!("../../../share/nix/host.nix"),
    },
    File { lookup: None, path: DERIVATION, text: include_str!("derivation.nix") },
    File { lookup: None, path: FLAKE_OUTPUTS, text: include_str!("flake-outputs.nix") },
    File { lookup: None, path: IMPORTED_DERIVATION, text: include_str!("imported-derivation.nix") },
];

pub(crate) const HELPERS_FOLDER: &str = "/nix-exec-lib/";

/// The names and the texts of the files that hold the parts of `lib` which are written in Nix.
pub(crate) static HELPERS: &[(&str, &str)] = &[
    ("attrsets.nix", include_str!("../../../share/nix/lib/attrsets.nix")),
    ("cli.nix", include_str!("../../../share/nix/lib/cli.nix")),
    ("lists.nix", include_str!("../../../share/nix/lib/lists.nix")),
    ("retry.nix", include_str!("../../../share/nix/lib/retry.nix")),
    ("strings.nix", include_str!("../../../share/nix/lib/strings.nix")),
    ("time.nix", include_str!("../../../share/nix/lib/time.nix")),
    ("usage.nix", include_str!("../../../share/nix/lib/usage.nix")),
];

pub(crate) fn text(path: &[u8]) -> Option<&'static str> {
    match path.strip_prefix(HELPERS_FOLDER.as_bytes()) {
        Some(name) => HELPERS.iter().find(|it| it.0.as_bytes() == name).map(|it| it.1),
        None => FILES.iter().find(|file| file.path.as_bytes() == path).map(|file| file.text),
    }
}

/// The part of `lib` that the file at `path` is.
pub(crate) fn helper_name(path: &[u8]) -> Option<String> {
    let name = path.strip_prefix(HELPERS_FOLDER.as_bytes())?.strip_suffix(b".nix")?;
    Some(format!("lib.{}", str::from_utf8(name).ok()?))
}

pub(crate) fn look_up(name: &[u8]) -> Option<&'static str> {
    FILES
        .iter()
        .find(|file| file.lookup.is_some_and(|lookup| lookup.as_bytes() == name))
        .map(|file| file.path)
}
