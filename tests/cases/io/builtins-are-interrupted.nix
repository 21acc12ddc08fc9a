# Builtins that call only builtins still give `timeout` its chance.
{ args, lib }:
let
  text = builtins.concatStringsSep "" (builtins.genList toString 400);
  # Each comparison reads the whole text.
  many = builtins.foldl' (list: _: list ++ list) [ text ] (builtins.genList (n: n) 19);
  attempt = value: lib.try (lib.timeout 0.01 (lib.map (_: value) (lib.unit null)));
in
lib.do [
  (_: builtins.seq many (lib.unit null))
  { sorted = attempt (builtins.sort builtins.lessThan many); }
  { tested = attempt (builtins.any (builtins.lessThan text) (many ++ many ++ many ++ many)); }
  ({ sorted, tested }: lib.io.println "${sorted.error.kind} ${tested.error.kind}")
]
