{ args, lib }: with lib; with import ./prelude.inc lib;
let
  isFree = lib.map (it: it.status == 0) (io.capture [ "flock" "-n" "lock" "true" ]);
  turn = name: io.withLock "lock" (do [ (io.print "<") (io.sleep 0.02) (io.print ">") ]);
in
each [
  (io.withLock "lock" isFree)
  isFree
  (parallel 3 (builtins.genList turn 3))
  (io.withLock "lock" (fail "inside"))
  (io.withLock "lock" (timeout 0.1 (io.withLock "lock" (io.println "never"))))
  isFree
  (io.withLock "." (unit "a folder"))
  (io.withLock "missing/lock" (io.println "never"))
]
