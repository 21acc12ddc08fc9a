{ args, lib }:
let
  inner = n: n + "a";
  outer = n: builtins.head (map inner [ n ]);
in
lib.io.exit (outer 1)
