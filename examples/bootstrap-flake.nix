#!/usr/bin/env -S nix-exec --extra-experimental-features flakes
# The twin of bootstrap.nix, for a library that is a flake. It fetches the library and those of its
# inputs that are used, each as its flake.lock pins it, and runs its IO:
#
#     examples/bootstrap-flake.nix 'git+https://example.org/tools?ref=refs/tags/v1' [ARGS...]
#
# The flake's nixExec.default is itself a script. `nix-exec --flake` does the same in one step.
{ args, lib }:
if builtins.length args < 2 then
  lib.fail "usage: ${builtins.head args} REFERENCE [ARGS...]"
else
  (builtins.getFlake (builtins.elemAt args 1)).nixExec.default {
    inherit lib;
    args = builtins.tail args;
  }
