{ args, lib }: with lib; with import ./prelude.inc lib;
each [
  (do [ ])
  (do [ { a = unit 1; } ])
  (do [
    { a = unit 1; }
    (io.println "between")
    ({ a }: { b = unit (a + 1); })
    { a = unit 10; }
    ({ b, c ? 5 }: io.println (toString [ b c ]))
    ({ a, ... }@all: unit all)
  ])
  (do [ { a = unit 1; } (all: unit all) ])
  (do [ (fail "stop") (throw "never") ])
]
