{ args, lib }: with lib; with import ./prelude.inc lib;
do [
  (each [
    (fail "failed")
    (throw "thrown")
    (bind (unit 1) (n: assert n > 1; unit n))
    (io.readFile "nothing")
    (try (unit 1))
    (try (fail "inner"))
    (unit (lib.builtins.unsafe-perform-io (unit 1)))
    (bind (unit 1) (_: lib.builtins.unsafe-perform-io (fail "from inside evaluation")))
  ])
  (try (io.exit 3))
  (io.println "never")
]
