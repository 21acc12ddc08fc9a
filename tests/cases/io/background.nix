{ args, lib }: with lib; with import ./prelude.inc lib;
let
  isRunning = pid: lib.map (it: it.status == 0) (io.capture [ "grep" "-q" "^State:.[^Z]" "/proc/${toString pid}/status" ]);
  until = file: bind (io.pathExists file) (there: when (!there) (after (io.sleep 0.01) (until file)));
  # It leaves the number of a process that it starts in a file.
  starting = file: rest: sh "sleep 600 & echo $! > new; mv new ${file}; ${rest}";
  isLeft = file: bind (bind (io.readFile file) parse.int) isRunning;
in
each [
  (io.withProcess (sh "echo out; echo err >&2; exit 3") ({ pid, wait, kill }: sequence [ wait (kill "TERM") wait ]))
  (io.withProcess [ "sleep" "600" ] (it: after (it.kill "SIGKILL") it.wait))
  (io.withProcess [ "head" "-c" 1000000 "/dev/zero" ] (it: lib.map (it: builtins.stringLength it.stdout) it.wait))
  (io.withProcess { pipe = [ [ "sleep" "600" ] [ "cat" ] ]; } (it: after (it.kill "TERM") it.wait))
  (io.withProcess { argv = sh "echo up; touch up; exec sleep 600"; stdout.file = "log"; } (_: after (until "up") (io.readFile "log")))
  (io.withProcess [ "no-such-program" ] (_: io.println "never"))

  # However `use` ends, nothing is left.
  (bind (io.withProcess [ "sleep" "600" ] (it: unit it.pid)) isRunning)
  (io.withProcess (starting "a" "wait") (_: after (until "a") (fail "on purpose")))
  (isLeft "a")
  (race [ (io.withProcess (starting "b" "wait") (it: it.wait)) (until "b") ])
  (isLeft "b")
  (io.withProcess { argv = starting "c" "wait"; stdout = "null"; stderr = "null"; } (it: do [ (until "c") (it.kill "TERM") it.wait ]))
  (isLeft "c")
  (io.withProcess (starting "d" "exit") (_: after (until "d") (io.sleep 0.1)))
  (isLeft "d")
  (bind (io.withProcess [ "true" ] unit) (it: it.wait))
]
