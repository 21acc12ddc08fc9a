{ args, lib }:
let
  inherit (lib) attrsets io lists strings time;
  refuses = value: !(builtins.tryEval (builtins.deepSeq value value)).success;
  file = builtins.toFile "file" "";
  long = lists.range 1 40;
  f = x: x;

  values = {
    lines = map strings.lines [ "" "\n" "a" "a\r\n\nb\r" "a\nb\n" ];
    words = map strings.words [ "" " " " a\tb\n c" ];
    contexts = map builtins.hasContext (strings.lines "a\n${file}" ++ strings.words "a ${file}");
    split = strings.splitString "." "a..b.";
    trim = map strings.trim [ "" " \n" "\t a b \r\n" ];
    affixes = [ (strings.removePrefix "a" "aab") (strings.removeSuffix ".c" "a.c") (strings.hasInfix "*" "a*b") ];
    quoted = strings.escapeShellArgs [ "a" "" "it's" 1 ];
    numbers = [ (strings.toInt " -12 ") (strings.toIntBase10 "-007") (strings.fixedWidthNumber 3 7) ];
    badStrings = map refuses [
      (strings.toInt "010")
      (strings.toInt "9223372036854775808")
      (strings.hasPrefix ./. "/")
      (strings.fixedWidthString 1 "0" "12")
    ];

    parts = [ (lists.take 2 long) (lists.takeEnd 2 long) (lists.drop 41 long) (lists.init [ 1 2 ]) ];
    natural = lists.naturalSort [ "a10" "a9" "b" ];
    lazyFold = lists.foldr (item: _: item) (throw "end") (lists.range 1 2000);
    unique = lists.drop 40 (lists.unique (long ++ [ 1.0 "1" [ 1 ] [ 1.0 ] { a = 1; } { a = 1; } ]));
    uniqueOfOddThings = builtins.length (lists.unique (long ++ [ f f { a = 1; b = throw "b"; } ]));
    badLists = map refuses [ (lists.last [ ]) (lists.take (-1) long) ];

    update = attrsets.recursiveUpdate { a.b = 1; c.d = 2; } { a.e = 3; c = 4; };
    paths = map (path: attrsets.attrByPath path "none" { a.b = 1; }) [ [ "a" "b" ] [ "a" "b" "c" ] ];
    pairs = attrsets.mapAttrsToList (name: it: name + it) (attrsets.filterAttrs (_: it: it != "") { a = "1"; b = ""; });

    format = [ (time.format "%F %T %a %j %%" 1709251199) (time.format "%s.%3N" (-0.75)) ];
    parse = map time.parse [ "1970-01-01T01:00:00+01:00" "2024-02-29t23:59:60z" "1970-01-01 00:00:01.5Z" ];
    badTimes = map refuses (
      [ (time.format "%Q" 0) (time.format "50%" 0) (time.format "%F" 1700000000000) ]
      ++ map time.parse [ "2023-02-29T00:00:00Z" "2024-13-01T00:00:00Z" "2024-01-01T24:00:00Z" "2024-01-01T00:00:00" ]
    );
    badRetries = map (settings: refuses (lib.retry settings io.cwd)) [ { attempts = 0; } { attempts = 2; delay = -1; } ];
  };

  tool = line: import ../../helpers/tool.nix { inherit lib; args = strings.words line; };
  failsTwice = lib.do [
    (io.appendFile "attempts" "x")
    { made = io.readFile "attempts"; }
    ({ made }: if made == "xxx" then lib.unit made else lib.fail made)
  ];
  show = outcome: io.println (builtins.toJSON outcome.value or outcome.error.message);
in
lib.do [
  (io.print (strings.concatLines (attrsets.mapAttrsToList (name: it: "${name} = ${builtins.toJSON it}") values)))
  (lib.bind (lib.try (lib.retry { attempts = 2; delay = 0; } failsTwice)) show)
  (io.remove "attempts")
  (lib.bind (lib.try (lib.retry { attempts = 9; delay = 0.001; } failsTwice)) show)
  (tool "tool -v build -j4 -Ia -Ib -- -c")
  (io.println "")
  (tool "tool build --help")
]
