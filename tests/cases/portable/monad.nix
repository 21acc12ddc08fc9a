# Each run of an IO value has its effects once, in order; making one has none.
{ args, lib }:
let
  inherit (lib) io;
  show = value: io.println (builtins.toJSON value);
  tick = io.appendFile "log" "tick ";
  count = n: if n == 0 then lib.unit "done" else lib.bind (lib.unit (n - 1)) count;
  leftNested = builtins.foldl' (m: _: lib.map (n: n + 1) m) (lib.unit 0);
in
lib.do [
  (lib.unit (io.println "never run"))
  (lib.unit (throw "never evaluated"))
  (lib.sequence [ tick tick ])
  (lib.when false tick)
  (lib.when true tick)
  (lib.join (lib.map (_: tick) tick))
  (lib.bind (io.readFile "log") show)
  { squares = lib.mapM (n: lib.map (_: n * n) (io.print "${toString n} ")) [ 1 2 3 ]; }
  ({ squares }: { sum = lib.foldM (sum: n: lib.unit (sum + n)) 0 squares; })
  ({ sum }: show sum)
  ({ sum, ... }@all: show all)
  (names: show (builtins.attrNames names))
  ({ }: io.println "no names")
  (lib.bind (lib.parallel 2 [ (lib.unit 1) (lib.unit 2) (lib.unit 3) ]) show)
  (lib.bind (lib.sequence [ (lib.do [ ]) (lib.sequence [ ]) ]) show)
  (lib.bind (count 20000) show)
  (lib.bind (leftNested (builtins.genList (n: n) 20000)) show)
  (show (lib.builtins.unsafe-perform-io (io.readFile "log")))
  (show [ (builtins.typeOf lib.configuration.prefix) (baseNameOf lib.configuration.datadir) ])
]
