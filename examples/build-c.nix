#!/usr/bin/env -S nix-exec --store embedded
# Builds the C files in a folder into a program, compiling only those that have changed:
#
#     ./build-c.nix FOLDER PROGRAM
{ args, lib }:
let
  inherit (lib) io strings;
  host = import <nix-exec/host>;

  cc =
    name: arguments:
    host.stdenv.mkDerivation {
      inherit name;
      builder = host.findProgram "cc";
      args = arguments ++ [ "-o" (placeholder "out") ];
      PATH = dirOf (host.findProgram "cc");
    };

  # An object depends on its own source and on the headers, so nothing else makes it stale.
  program =
    folder:
    let
      headers = builtins.path { name = "headers"; path = folder; filter = path: _: strings.hasSuffix ".h" path; };
      sources = builtins.filter (strings.hasSuffix ".c") (builtins.attrNames (builtins.readDir folder));
      object = name: cc "${strings.removeSuffix ".c" name}.o" [ "-O2" "-I" headers "-c" (folder + "/${name}") ];
    in
    cc "program" (map object sources);
in
if builtins.length args != 3 then
  lib.fail "usage: ${builtins.head args} FOLDER PROGRAM"
else
  lib.do [
    { folder = io.realPath (builtins.elemAt args 1); }
    ({ folder }: io.copy (program (/. + folder)) (builtins.elemAt args 2))
  ]
