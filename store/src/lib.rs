//! The Nix store: its formats, its database and its builds.
