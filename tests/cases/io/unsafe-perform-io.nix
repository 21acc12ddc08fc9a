{ args, lib }: with lib; with import ./prelude.inc lib;
let
  perform = lib.builtins.unsafe-perform-io;
  once = perform (after (io.println "once") (unit 2));
in
each [
  (unit (once + once))
  (unit (perform (bind (io.println "outer") (_: unit (perform (after (io.println "inner") (unit 1)))))))
]
