{ args, lib }: with lib; with import ./prelude.inc lib;
let
  both = sh "echo out; echo err >&2";
  upper = [ "tr" "a-z" "A-Z" ];
in
each [
  (io.output { pipe = [ [ "sort" ] upper [ "head" "-n" 2 ] ]; stdin = "c\nb\na\n"; })
  (io.output [ "printf" "a\n\nb\r\n\n" ])
  (io.output (sh "echo lost; exit 4"))

  # The last stage that failed counts, and being cut off is no failure.
  (io.run { pipe = [ (sh "exit 2") (sh "exit 3") [ "true" ] ]; })
  (io.output { pipe = [ [ "yes" ] [ "cat" ] [ "head" "-n" 1 ] ]; })
  (io.output { pipe = [ (sh "yes; exit $?") [ "head" "-n" 1 ] ]; })
  (io.run { pipe = [ (sh "kill -PIPE $$") [ "cat" ] ]; })
  (io.run { pipe = [ [ "touch" "started" ] [ "no-such-program" ] ]; })
  (io.pathExists "started")

  (io.output { pipe = [ (sh "pwd; echo $A$B") { argv = sh "cat; pwd; echo $A$B"; cwd = "bin"; env.B = 3; } ]; cwd = "/usr"; env = { A = 1; B = 2; }; })
  (io.capture { pipe = [ { argv = both; stderr = "stdout"; } upper ]; })
  (io.capture { pipe = [ both upper ]; })
  (io.capture { pipe = [ { pipe = [ (sh "echo err >&2") [ "true" ] ]; stderr = "stdout"; } upper ]; })
  (io.capture { argv = both; stdout = "null"; stderr = "inherit"; })
  (io.run { argv = both; stdout = "tee"; stderr = "stdout"; })
  (io.run { argv = sh "echo why >&2; exit 1"; stderr = "capture"; })

  (io.run { argv = both; stdout.file = "log"; stderr.file = "log"; })
  (io.run { argv = both; stdout = { file = "log"; append = true; }; stderr = "null"; })
  (io.run { argv = [ "sort" ]; stdin.file = "log"; stdout.file = "log"; })
  (io.run { argv = [ "no-such-program" ]; stdout.file = "log"; })
  (timeout 0.2 (io.run { argv = sh "echo half; sleep 600"; stdout.file = "log"; }))
  (bind io.cwd (cwd: io.output { argv = [ "cat" ]; stdin = /. + "${cwd}/log"; }))
  (io.run { argv = [ "cat" ]; stdin.file = "missing"; })
  (io.glob ".nix-exec-*")

  (io.run [ "mkfifo" "fifo" ])
  (timeout 0.1 (io.run { argv = [ "cat" ]; stdin.file = "fifo"; }))
  (timeout 0.1 (io.run { argv = [ "echo" ]; stdout.file = "fifo"; }))
  (parallel 2 [ (io.run { argv = [ "echo" "through" ]; stdout.file = "fifo"; }) (io.output { argv = [ "cat" ]; stdin.file = "fifo"; }) ])

  (do [ (io.mkdir "package/bin") (io.writeFile "package/bin/tool" "") (io.run [ "./package" ]) ])
  (io.which "package/bin/tool")
  (after (io.chmod "+x" "package/bin/tool") (io.which "package/bin/tool"))
  (lib.map baseNameOf (io.which "sh"))
  (io.which "no-such-program")
  (io.exec { pipe = [ (sh "echo last; exit 5") upper ]; })
]
