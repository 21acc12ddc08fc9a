# Failures unwind through `bracket`, `try` and `timeout` alike.
{ args, lib }:
let
  inherit (lib) io;
  show = m: lib.bind (lib.try m) (outcome: io.println (builtins.toJSON outcome));
  holding = name: lib.bracket (lib.unit name) (name: io.println "released ${name}");
  kind = m: lib.map (outcome: outcome.error.kind) (lib.try m);
in
lib.do [
  (show (lib.fail "on purpose"))
  (show (io.readFile "missing"))
  (show (io.run [ "sh" "-c" "exit 3" ]))
  (show (holding "a" lib.unit))
  (show (holding "b" (_: holding "c" (_: lib.fail "inside"))))
  (show (kind (holding "d" (_: throw "thrown"))))
  (show (kind (io.println (throw "in an argument"))))
  (show (lib.bracket (lib.fail "no resource") (_: io.println "never") lib.unit))
  (show (lib.bracket (lib.unit null) (_: lib.fail "in release") lib.unit))
  (show (lib.timeout 600 (io.println "in time")))
  (show (lib.timeout 0.5 (holding "e" (_: lib.try (io.run [ "sleep" "600" ])))))
  (show (lib.timeout 600 (kind (lib.timeout 0.1 (io.sleep 600)))))
  { tried = lib.try (io.withTempDir (folder: lib.do [ (io.mkdir "${folder}/a") (lib.fail folder) ])); }
  ({ tried }: show (io.pathExists tried.error.message))
]
