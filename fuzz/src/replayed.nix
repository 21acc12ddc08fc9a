# The script that recordings are replayed to. It has fibers, a timeout, clean-up and failures.
{ args, lib }:
with lib;
mapM (m: bind (try m) (result: unit (builtins.deepSeq (result.value or result.error) null))) [
  (parallel 2 [ io.now (io.sleep 0.002) (io.capture [ "printf" "\\377" ]) ])
  (race [ (io.sleep 9) (io.readFile "/missing") ])
  (timeout 0.01 (bracket io.cwd (_: io.stat "/") (_: io.sleep 9)))
  (io.withProcess [ "false" ] (process: process.wait))
  (io.foldLines (count: _: unit (count + 1)) 0 { command = [ "echo" "a" ]; })
]
