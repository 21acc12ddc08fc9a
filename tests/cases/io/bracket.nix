{ args, lib }: with lib; with import ./prelude.inc lib;
let
  holding = name: bracket (after (io.println "acquire ${name}") (unit name)) (name: io.println "release ${name}");
in
do [
  (each [
    (holding "a" (name: unit "used ${name}"))
    (holding "b" (_: holding "c" (_: fail "use failed")))
    (holding "d" (_: throw "use threw"))
    (bracket (fail "acquire failed") (_: io.println "never") unit)
    (bracket (unit 1) (_: fail "release failed") unit)
    (bracket (unit 1) (_: fail "release failed too") (_: fail "use failed first"))
  ])
  (holding "e" (_: holding "f" (_: io.exit 7)))
]
