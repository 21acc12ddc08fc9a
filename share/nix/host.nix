# <nix-exec/host>: a small package set made of this machine's own tools, for where there is no
# Nixpkgs. Its builders see the system's programs and libraries, read-only. Those are not part of
# any hash, so its derivations stay on this machine and never consult a binary cache.
let
  inherit (builtins) filter pathExists;

  systemDeps = filter pathExists [
    "/bin"
    "/etc/alternatives"
    "/etc/ld.so.cache"
    "/lib"
    "/lib32"
    "/lib64"
    "/libx32"
    "/sbin"
    "/usr"
  ];
  programFolders = [
    "/usr/local/bin"
    "/usr/bin"
    "/bin"
    "/usr/local/sbin"
    "/usr/sbin"
    "/sbin"
  ];

  # Where the host has the program `name`, or null.
  findProgram =
    name:
    let
      found = filter pathExists (map (folder: "${folder}/${name}") programFolders);
    in
    if found == [ ] then null else builtins.head found;

  shell = if findProgram "bash" == null then "/bin/sh" else findProgram "bash";

  # The phases and hooks of Nixpkgs' generic builder, as far as they make sense without it.
  setup = ''
    PATH=
    for input in $nativeBuildInputs $buildInputs; do
      if [ -d "$input/bin" ]; then PATH=$PATH$input/bin:; fi
      if [ -d "$input/include" ]; then export CPATH=''${CPATH:+$CPATH:}$input/include; fi
      if [ -d "$input/lib" ]; then
        export LIBRARY_PATH=''${LIBRARY_PATH:+$LIBRARY_PATH:}$input/lib
        export LD_RUN_PATH=$LIBRARY_PATH
      fi
    done
    export PATH=''${PATH}${builtins.concatStringsSep ":" programFolders}
    export SOURCE_DATE_EPOCH=315532800

    runHook() { eval "eval \"\''${$1-}\""; }
    hasMakefile() { [ -e Makefile ] || [ -e makefile ] || [ -e GNUmakefile ]; }

    unpackPhase() {
      if [ -d "$src" ]; then
        cp -R "$src/." source
      elif [ -n "$src" ]; then
        mkdir source
        tar -xf "$src" -C source --strip-components=1 --no-same-owner
      else
        return 0
      fi
      chmod -R u+w source
    }
    patchPhase() { for patch in $patches; do patch -p1 <"$patch"; done; }
    configurePhase() { if [ -x ./configure ]; then ./configure --prefix="$out" $configureFlags; fi; }
    buildPhase() { if hasMakefile; then make $makeFlags $buildFlags; fi; }
    checkPhase() { if hasMakefile; then make $makeFlags check; fi; }
    installPhase() { if hasMakefile; then make $makeFlags $installFlags install; fi; }
    fixupPhase() { :; }

    # runPhase build Build: the attribute buildPhase, or else the function between its hooks.
    runPhase() {
      if eval "[ -n \"\''${dont$2-}\" ]"; then return; fi
      if eval "[ -n \"\''${$1Phase-}\" ]"; then
        runHook "$1Phase"
      else
        runHook "pre$2"
        "$1Phase"
        runHook "post$2"
      fi
    }
  '';

  builder = builtins.toFile "host-builder.sh" ''
    set -e
    (set -o pipefail) 2>/dev/null && set -o pipefail

    ${setup}
    if [ -n "$buildCommandPath" ]; then
      . "$buildCommandPath"
    elif [ -n "$buildCommand" ]; then
      eval "$buildCommand"
    else
      runPhase unpack Unpack
      if [ -d "''${sourceRoot:-source}" ]; then cd "''${sourceRoot:-source}"; fi
      runPhase patch Patch
      runPhase configure Configure
      runPhase build Build
      if [ -n "$doCheck" ]; then runPhase check Check; fi
      runPhase install Install
      runPhase fixup Fixup
    fi
  '';

  mkDerivation =
    recipe:
    let
      attrs = if builtins.isFunction recipe then recipe attrs else recipe;
      own = removeAttrs attrs [
        "env"
        "meta"
        "passthru"
      ];
    in
    derivation (
      {
        name =
          if attrs ? pname && attrs ? version then
            "${attrs.pname}-${attrs.version}"
          else
            throw "mkDerivation needs a 'name', or a 'pname' and a 'version'";
        system = builtins.currentSystem;
        builder = shell;
        args = [ builder ];
      }
      // attrs.env or { }
      // own
      // {
        __buildSystemDeps = toString (systemDeps ++ [ attrs.__buildSystemDeps or [ ] ]);
        allowSubstitutes = false;
        preferLocalBuild = true;
      }
    )
    // {
      meta = attrs.meta or { };
    }
    // attrs.passthru or { };

  runCommand =
    name: attrs: buildCommand:
    mkDerivation (
      attrs
      // {
        inherit name buildCommand;
        passAsFile = [ "buildCommand" ] ++ attrs.passAsFile or [ ];
      }
    );

  writeTextFile =
    {
      name,
      text,
      executable ? false,
      destination ? "",
    }:
    runCommand name
      {
        inherit text executable destination;
        passAsFile = [ "text" ];
      }
      ''
        mkdir -p "$(dirname "$out$destination")"
        cp "$textPath" "$out$destination"
        if [ -n "$executable" ]; then chmod +x "$out$destination"; fi
      '';

  writeScriptAt =
    destination: name: text:
    writeTextFile {
      inherit name destination;
      text = "#!${shell}\n${text}\n";
      executable = true;
    };
in
{
  inherit findProgram runCommand writeTextFile;
  runCommandCC = runCommand;
  runCommandLocal = runCommand;
  runtimeShell = shell;
  stdenv = { inherit mkDerivation shell; };
  writeShellScript = writeScriptAt "";
  writeShellScriptBin = name: writeScriptAt "/bin/${name}" name;
  writeText = name: text: writeTextFile { inherit name text; };

  # A derivation for nix-shell, which finds the variables and functions in $stdenv/setup.
  mkShell =
    attrs:
    assert attrs ? inputsFrom -> throw "<nix-exec/host>'s mkShell has no 'inputsFrom'; use 'packages'";
    mkDerivation (
      {
        name = "nix-shell";
      }
      // removeAttrs attrs [ "packages" ]
      // {
        nativeBuildInputs = attrs.packages or [ ] ++ attrs.nativeBuildInputs or [ ];
        stdenv = writeTextFile {
          name = "host-stdenv";
          destination = "/setup";
          text = setup;
        };
      }
    );

  # A package whose bin/ holds the host's program `name`.
  program =
    name:
    runCommand "host-${name}" {
      program =
        if findProgram name == null then
          throw "this machine has no program '${name}'; install it, or set NIX_PATH to take it from Nixpkgs"
        else
          findProgram name;
    } ''mkdir -p "$out/bin" && ln -s "$program" "$out/bin/"'';

  # So that it can be asked to stand in for Nixpkgs: `import <nixpkgs> { }`.
  __functor = self: _options: self;
}
