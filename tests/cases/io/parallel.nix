{ args, lib }: with lib; with import ./prelude.inc lib;
let
  late = seconds: value: after (io.sleep seconds) (unit value);
  held = name: bracket (unit name) (name: io.println "release ${name}");
  say = io.println;
in
each [
  (parallel 3 [ (late 0.06 1) (late 0.03 2) (unit 3) ])
  (parallel 5 [ ])
  (parallel 2 (builtins.map (n: do [ (say "start ${n}") (io.sleep 0) (say "end ${n}") ]) [ "a" "b" "c" ]))
  (parallel 3 [
    (held "sleeper" (_: io.sleep 1000))
    (held "nested" (_: parallel 2 [ (io.run [ "sleep" "1000" ]) (io.sleep 1000) ]))
    (after (io.sleep 0.05) (fail "one failed"))
    (say "never started")
  ])
  # Each end of the pipe blocks until the other is open.
  (after (io.run [ "mkfifo" "pipe" ]) (parallel 2 [ (io.readFile "pipe") (io.writeFile "pipe" "through a pipe") ]))
  # A fiber that never waits does not keep the others from their turns.
  (parallel 2 [ (let loop = bind (unit 1) (_: loop); in loop) (fail "got a turn") ])
]
