//! Nix files that are part of the binary, and that programs import by these paths.

pub(crate) const DERIVATION: &str = "/derivation-internal.nix";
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
    File { lookup: None, path: IMPORTED_DERIVATION, text: include_str!("imported-derivation.nix") },
];

pub(crate) fn text(path: &[u8]) -> Option<&'static str> {
    FILES.iter().find(|file| file.path.as_bytes() == path).map(|file| file.text)
}

pub(crate) fn look_up(name: &[u8]) -> Option<&'static str> {
    FILES
        .iter()
        .find(|file| file.lookup.is_some_and(|lookup| lookup.as_bytes() == name))
        .map(|file| file.path)
}
