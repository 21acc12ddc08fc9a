{ lib, rustPlatform }:
let
  manifest = lib.importTOML ../Cargo.toml;
in
rustPlatform.buildRustPackage {
  pname = "nix-exec";
  inherit (manifest.workspace.package) version;

  src = lib.cleanSource ../.;
  cargoLock.lockFile = ../Cargo.lock;

  # The other crates' tests want the host's /usr and namespaces of their own, which a builder lacks.
  cargoTestFlags = [
    "--package=nix-exec-evaluator"
    "--package=nix-exec-io-monad"
  ];

  postInstall = ''
    bash packaging/install-data "$out"
  '';

  meta = {
    inherit (manifest.package) description;
    license = lib.licenses.mit;
    mainProgram = "nix-exec";
    platforms = [
      "aarch64-linux"
      "x86_64-linux"
    ];
  };
}
