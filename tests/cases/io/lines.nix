{ args, lib }: with lib; with import ./prelude.inc lib;
let
  collect = io.foldLines (all: line: unit (all ++ [ line ])) [ ];
  count = all: line: unit {
    lines = all.lines + 1;
    by.length = all.by.length // { ${toString (builtins.stringLength line)} = all.by.length.${toString (builtins.stringLength line)} or 0 + 1; };
  };
in
each [
  io.readLine
  (collect null)
  (after (io.writeFile "-a file" "a\r\n\nb\rc\nno end") (collect "-a file"))
  (collect /dev/null)
  (collect "missing")
  (collect ".")
  (io.foldLines count { lines = 0; by.length = { }; } { command = [ "seq" 3000 ]; })
  (io.foldLines (_: line: unit (builtins.stringLength line)) 0 { command = sh "head -c 5000000 /dev/zero"; })
  (io.foldLines (_: io.println) null { command = sh "echo before; exit 3"; })
  (collect { command = { pipe = [ [ "echo" "shown" ] [ "cat" ] ]; stdout = "tee"; }; })
  # A line is seen while its command still runs, which a failure then ends.
  (io.foldLines (_: fail) null { command = sh "echo early; exec sleep 600"; })
  (timeout 0.1 (collect { command = [ "sleep" "600" ]; }))
  (after (io.run [ "mkfifo" "fifo" ]) (timeout 0.1 (collect "fifo")))
  (io.foldLines (_: _: unit { a = [ (throw "evaluated") ]; }) null "-a file")
]
