#!/usr/bin/env nix-exec
# Fetches a library from git at a tag, imports it and runs its IO, on a machine that may have
# nothing but nix-exec and this file:
#
#     nix-exec examples/bootstrap.nix URL TAG [ARGS...]
#
# The repository's default.nix is itself a script, a function of { args, lib }.
{ args, lib }:
let
  url = builtins.elemAt args 1;
  rev = builtins.elemAt args 2;
  rest = builtins.genList (index: builtins.elemAt args (index + 3)) (builtins.length args - 3);
in
if builtins.length args < 3 then
  lib.fail "usage: ${builtins.head args} URL TAG [ARGS...]"
else
  lib.do [
    { source = lib.builtins.fetchgit { inherit url rev; }; }
    (
      { source }:
      import source {
        inherit lib;
        args = [ url ] ++ rest;
      }
    )
  ]
