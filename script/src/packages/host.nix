# Calls a script's function with <nix-exec/host> as `pkgs`, in which each of `names` is a program of
# this machine. `elsewhere` holds those outside the system's folders, as { program, folder }.
{ names, elsewhere }:
function:
let
  host = import <nix-exec/host>;

  # Packages that are not named after a program, and one program of each.
  programs = {
    bashInteractive = "bash";
    binutils = "ld";
    coreutils = "cat";
    diffutils = "diff";
    findutils = "find";
    gawk = "awk";
    gnugrep = "grep";
    gnumake = "make";
    gnupg = "gpg";
    gnused = "sed";
    gnutar = "tar";
    nodejs = "node";
    openssh = "ssh";
    ripgrep = "rg";
    sqlite = "sqlite3";
  };

  package =
    name:
    # Asking for the file makes a remembered evaluation notice when it is gone.
    if elsewhere ? ${name} && builtins.pathExists elsewhere.${name}.program then
      host.runCommand "host-${name}" {
        inherit (elsewhere.${name}) program;
        link = name;
      } ''mkdir -p "$out/bin" && ln -s "$program" "$out/bin/$link"''
    else
      host.program programs.${name} or name;

  packages = map (name: {
    inherit name;
    value = package name;
  }) (names ++ builtins.attrNames programs ++ builtins.attrNames (builtins.functionArgs function));

  showFolders = attrs: {
    __buildSystemDeps = map (found: found.folder) (builtins.attrValues elsewhere);
  } // attrs;
in
function {
  pkgs =
    builtins.listToAttrs packages
    // host
    // {
      lib.makeBinPath = inputs: builtins.concatStringsSep ":" (map (input: "${input}/bin") inputs);
      stdenv = host.stdenv // {
        mkDerivation =
          recipe:
          host.stdenv.mkDerivation (
            if builtins.isFunction recipe then attrs: showFolders (recipe attrs) else showFolders recipe
          );
      };
    };
}
