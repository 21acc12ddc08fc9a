# A stand-in for Nixpkgs. Its set-up adds a line to ~/set-ups each time that it runs.
{
  greeting ? "hello",
  inNixShell ? false,
}:
let
  make =
    name: attrs:
    derivation (
      {
        inherit name;
        system = builtins.currentSystem;
        builder = "/bin/sh";
      }
      // attrs
    );
  build = name: code: make name { args = [ "-ec" "PATH=/usr/bin:/bin; mkdir -p $out/bin; ${code}" ]; };
  program = name: code: build name "cp ${builtins.toFile name "#!/bin/sh\n${code}"} $out/bin/${name}; chmod +x $out/bin/*";

  setup = builtins.toFile "setup" ''
    set -e
    shopt -s nullglob extglob
    echo >>"$HOME/set-ups"
    export PATH=/usr/bin:/bin TZ=UTC NIX_ENFORCE_PURITY=1
    for input in ''${buildInputs[@]}; do PATH=$input/bin:$PATH; done
    export SEARCH=ours''${SEARCH:+:$SEARCH} SCRATCH=$NIX_BUILD_TOP/scratch STARTED_IN=$PWD
    plain=$'two\nlines "\'\\'
    declare -a list=(1 "2 3") unassigned
    declare -A table=([a b]=c)
    unset DOOMED
    runHook() { eval "''${!1-}"; }
    plainFunction() { case $1 in @(a|b)) echo "plain $1" ;; esac; }
    exportedFunction() { echo exported; }
    if [[ -z $noExport ]]; then export -f exportedFunction; fi
    trap 'for hook in "''${exitHooks[@]}"; do $hook; done' EXIT
    for input in ''${buildInputs[@]}; do if [[ -f $input ]]; then source "$input"; fi; done
    runHook preHook
  '';

  pkgs = rec {
    inherit pkgs;
    stdenv = build "stdenv" "cp ${setup} $out/setup";
    mkShell = attrs: make "shell" ({ inherit stdenv; } // attrs);
    runCommand = _: attrs: _: mkShell attrs;
    setupHook = builtins.toFile "hook";

    bashInteractive = build "bash" "ln -s /bin/bash $out/bin";
    greet = program "greet" "cat ${builtins.toFile "greeting" "${greeting}\n"}";
    ruby = program "ruby" ''printf '[%s]' "$@"'';
    broken = build "broken" "false";
    floating = make "floating" {
      inherit (greet) args;
      __contentAddressed = true;
      outputHashMode = "recursive";
      outputHashAlgo = "sha256";
    };
    shell = mkShell { inherit greeting inNixShell; buildInputs = [ greet ]; };
  };
in
pkgs
