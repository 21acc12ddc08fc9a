#!/usr/bin/env -S nix-exec --store embedded
# Compiles a C program with this machine's compiler, once, and runs it: ./hello.nix [NAME]
#
# A Nix daemon would not let a builder use the host's compiler, hence `--store embedded`.
{ args, lib }:
let
  host = import <nix-exec/host>;
  hello = host.runCommand "hello" { } "cc ${./hello.c} -o $out";
in
lib.io.run ([ hello ] ++ builtins.tail args)
