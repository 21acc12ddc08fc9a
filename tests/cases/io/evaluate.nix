{ args, lib }: with lib; with import ./prelude.inc lib;
let
  of = text: more: after (io.writeFile "e.nix" text) (io.evaluate ({ file = "e.nix"; } // more));
  endless = "builtins.foldl' (n: _: builtins.foldl' builtins.add n (builtins.genList (it: it) 10000)) 0 (builtins.genList (it: it) 1000000)";
  stored = builtins.toFile "stored" "text";
in
each [
  (of "{ a = [ null true 1 2.5 \"text\" { } ]; }" { })
  (of "{ x, y ? 2 }: { sum.of = x.n + y; other = throw \"unused\"; }" { args.x.n = 1; attr = [ "sum" "of" ]; })
  (of "{ hosts = { web = x: x; db = throw \"unused\"; }; }" { attr = [ "hosts" ]; apply = "builtins.attrNames"; })
  (lib.map builtins.typeOf (of "./e.nix" { }))
  (lib.map (it: builtins.getContext it == builtins.getContext stored) (of "{ s }: builtins.readFile s + s" { args.s = stored; }))

  (of "let a = 1; in\n  a + \"text\"" { })
  (of "abort \"now\"" { })
  (of "{ a = 1;" { })
  (of "{ a.f = x: x; }" { })
  (of "{ hosts.web = 1; }" { attr = [ "hosts" "wbe" ]; })
  (lib.map (it: it.error.kind) (try (of "let a = { inherit a; }; in a" { })))
  (lib.map (it: it.error.kind) (try (of "with __nixExecLib; __nixExecLib.builtins.unsafe-perform-io (io.evaluate { file = ./e.nix; })" { })))
  (io.evaluate { file = "missing.nix"; })

  (timeout 0.2 (of endless { }))
  (timeout 0.2 (of "with __nixExecLib; __nixExecLib.builtins.unsafe-perform-io (bracket (unit 1) (_: io.println \"released\") (_: io.sleep 600))" { }))
  (race [ (of endless { }) (after (io.sleep 0.1) (unit "other fibers go on")) ])
]
