{ args, lib }: with lib; with import ./prelude.inc lib;
each [
  (mapM io.getEnv [ "HOME" "NO_SUCH_VARIABLE" "" "HOME=" ])
  io.cwd
  (do [
    { start = io.now; }
    (io.sleep 0.05)
    { end = io.now; }
    ({ start, end }: unit [ (builtins.isFloat start) (start > 1700000000) (end - start >= 0.049) ])
  ])
]
