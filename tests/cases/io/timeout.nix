{ args, lib }: with lib; with import ./prelude.inc lib;
let fib = n: if n < 2 then n else fib (n - 1) + fib (n - 2); in
each [
  (timeout 1000 (unit 1))
  (timeout 1000 (fail "its own failure"))
  (timeout 0.02 (io.sleep 1000))
  (timeout 0.02 (try (io.sleep 1000)))
  (timeout 0.03 (timeout 1000 (io.sleep 1000)))
  (timeout 1000 (timeout 0.01 (io.sleep 1000)))
  (timeout 0.02 (lib.map fib (unit 100)))
  (timeout 0.02 (lib.map (_: lib.builtins.unsafe-perform-io (io.sleep 1000)) (unit 1)))
  (timeout 0.2 (bracket (unit 1) (_: after (io.sleep 0.3) (io.println "the release ran to its end")) (_: io.sleep 1000)))
  (timeout 0.02 (bracket (io.sleep 1000) (_: io.println "never") unit))
  # The grandchild holds the lock for as long as it lives.
  (timeout 0.3 (io.run (sh "flock lock sleep 1000; true")))
  (io.run [ "flock" "--nonblock" "lock" "true" ])
]
