{
  description = "Runs programs written in the Nix language";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs =
    { self, nixpkgs }:
    let
      forEachSystem =
        outputs:
        nixpkgs.lib.genAttrs [ "aarch64-linux" "x86_64-linux" ] (
          system: outputs nixpkgs.legacyPackages.${system} self.packages.${system}.default
        );
    in
    {
      # `nix-exec --flake REFERENCE` says which version this source is. It needs no package.
      nixExec.default =
        { args, lib }:
        let
          inherit ((fromTOML (builtins.readFile ./Cargo.toml)).workspace.package) version;
        in
        lib.io.println "nix-exec ${version} (${self.shortRev or self.dirtyShortRev or "no commit"})";

      overlays.default = final: _prev: { nix-exec = final.callPackage ./packaging/package.nix { }; };

      packages = forEachSystem (
        pkgs: _: rec {
          nix-exec = pkgs.callPackage ./packaging/package.nix { };
          default = nix-exec;
        }
      );

      devShells = forEachSystem (
        pkgs: _: {
          default = pkgs.stdenv.mkDerivation {
            name = "nix-exec-shell";
            nativeBuildInputs = with pkgs; [
              cargo
              clippy
              gitMinimal
              rustc
              rustfmt
            ];
          };
        }
      );

      checks = forEachSystem (
        pkgs: package:
        let
          # Runs a command of cargo's on the package's source, with its vendored crates.
          lint =
            name: tool: command:
            package.overrideAttrs (old: {
              pname = "nix-exec-${name}";
              nativeBuildInputs = old.nativeBuildInputs ++ [ tool ];
              buildPhase = command;
              doCheck = false;
              installPhase = "touch $out";
            });
        in
        {
          inherit package;
          format = lint "format" pkgs.rustfmt "cargo fmt --check";
          clippy = lint "clippy" pkgs.clippy "cargo clippy --offline --workspace --all-targets -- -D warnings";
          script = pkgs.runCommand "nix-exec-script" { nativeBuildInputs = [ package ]; } ''
            test "$(nix-exec --print-prefix)" = ${package}
            test "$(nix-exec -E '{ args, lib }: lib.io.run [ "echo" "hello" ]')" = hello
            touch $out
          '';
        }
      );
    };
}
