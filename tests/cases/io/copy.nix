{ args, lib }: with lib; with import ./prelude.inc lib;
let
  list = folder: io.run { pipe = [ [ "find" folder "-printf" "%p %y %m %TY %l\\n" ] [ "sort" ] ]; env.LC_ALL = "C"; };
  modeOf = path: lib.map (it: it.mode) (io.stat path);
  changed = mode: after (io.chmod mode "one") (modeOf "one");
  stored = builtins.toFile "stored" "text";
in
each [
  (io.run (sh ''
    umask 022; mkdir -p from/sub/locked && cd from && echo a > a && echo b > sub/locked/b && chmod 750 a
    ln -s nowhere link && mkfifo pipe && chmod 555 sub/locked && find . -exec touch -h -d @1000000000.5 {} +
  ''))
  (lib.map (it: removeAttrs it [ "uid" "gid" ]) (io.stat "from/a"))
  (lib.map (it: { inherit (it) type target; }) (io.stat "from/link"))
  (io.stat "from/a/nothing")
  (after (io.copy "from" "to") (list "to"))
  (do [ (io.writeFile "to/a" "old") (io.rename "to/pipe" "to/own") (io.remove "to/link") (io.copy "from/" "to/") (list "to") (io.readFile "to/a") ])
  (after (io.copy "from/a" "one") (list "one"))

  # A copy that cannot be made changes nothing.
  (do [ (io.writeFile "to/a" "kept") (io.remove "to/pipe") (io.mkdir "to/pipe") (io.copy "from" "to") ])
  (io.readFile "to/a")
  (io.copy "from" "from/sub/inner")
  (io.copy "from" "one")
  (io.copy "one" "to")
  (io.copy "missing" "two")
  (io.copy "one" "missing/two")
  (io.glob "**/.nix-exec-*")

  (after (io.symlink stored "result") (io.copy "result" "out"))
  (sequence [ (io.readFile "out") (modeOf "out") ])
  (lib.map (real: real == stored) (io.realPath "result"))
  (io.realPath "to/sub/../a")
  (io.realPath "from/link")
  (lib.map (it: it.error.kind) (try (io.copy "one" stored)))

  (mapM changed [ "600" "u+x" "go=u-w" "a-x,o=" "a+X" "4755" "u-s" "0" ])
  (after (io.writeFileWith { mode = "600"; } "out" "secret") (modeOf "out"))
  (after (io.writeFileWith { mode = "777"; } "open" "") (modeOf "open"))
  (after (io.run { argv = [ "printf" "\\377\\376a\\0\\r\\0\\n\\0\\351\\0" ]; stdout.file = "wide"; }) (io.readText "wide"))
  (after (io.run { argv = [ "printf" "\\357\\273\\277a\\r\\nb\\r" ]; stdout.file = "marked"; }) (io.readText "marked"))
  (after (io.run { argv = [ "printf" "\\377\\376a" ]; stdout.file = "cut"; }) (io.readText "cut"))
]
