# Pipes, lines, files, parsing and failing again.
{ args, lib }:
let
  inherit (lib) io parse;
  show = m: lib.bind (lib.try m) (outcome: io.println (builtins.toJSON (outcome.value or outcome.error)));
  again = change: m: lib.bind (lib.try m) ({ error, ... }: lib.fail (error // change error));
  collect = io.foldLines (all: line: lib.unit (all ++ [ line ])) [ ];
in
lib.foldM (_: show) null [
  (io.output { pipe = [ [ "sort" ] [ "head" "-n" 1 ] ]; stdin = "b\na\n"; })
  (io.run { argv = [ "seq" 3 ]; stdout = "tee"; })
  (io.writeFileWith { mode = "600"; } "a" "x\r\ny")
  (io.copy "a" "b")
  (io.chmod "g+r" "b")
  (lib.map (it: [ it.mode it.size ]) (io.stat "b"))
  (io.glob "[ab]")
  (io.readText "b")
  (collect "b")
  (collect null)
  (collect { command = [ "seq" 2 ]; })
  (collect /dev/null)
  (lib.map (it: it.stdin) io.isTerminal)
  (lib.race [ (io.sleep 600) (io.output [ "echo" "first" ]) ])
  (again (_: { }) (io.run [ "sh" "-c" "exit 3" ]))
  (again (error: { message = "so: ${error.message}"; }) (io.readFile "missing"))
  (lib.fail { kind = "mine"; message = "made up"; })
  (parse.json ''{ "a": [1, 2.5, null] }'')
  (parse.json "<html><head><title>502 Bad Gateway</title></head></html>")
  (parse.toml "a.b = 1\nwhen = 2020-01-02")
  (lib.map (it: it.error.kind) (lib.try (parse.toml "a =")))
  (lib.mapM parse.int [ " 42\n" "-007" "+1" ])
  (parse.int "4.0")
  (parse.int "9223372036854775808")
  (parse.int "")
  (lib.mapM parse.float [ "0.5" "-2.5e-1\n" ])
  (parse.float "nan")
]
