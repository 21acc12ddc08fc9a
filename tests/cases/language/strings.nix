with builtins;
let boom = throw "boom"; in
{
  escapes = [ "\"\\\n\r\t\a" "$" "$$" "$${x}" "\${x}" "a$" ''a''$b'''c''\n''\x'' ''$'' '''a'' ''a'$b'' ];
  indentation = [
    ''
      a
        b

      ${"c"}
    ''
    ''  a
      b''
    ''
      ''\  a
      ''${b}
     ''
    ''
    ''
  ];
  coercion = map toString [ 1 true false null [ 1 [ ] [ 2 3 ] "a" ] /a/b { outPath = "x"; } { __toString = self: self.a; a = 1; } ];
  joining = [ ("a" + "b" + "c") ({ outPath = "a"; } + "b") "1${"2"}3${"4"}5${"6"}7${"8"}9${"0"}" (concatStringsSep ", " [ "a" "" "b" ]) (concatStringsSep "-" [ ]) ];
  parts = [ (substring 1 2 "abcd") (substring 3 9 "abcd") (substring 9 1 "abcd") (substring 1 (-1) "abcd") (stringLength "é") (stringLength (substring 0 1 "é")) ];
  replacing = [ (replaceStrings [ "a" "ab" ] [ "1" boom ] "abab") (replaceStrings [ "" ] [ "-" ] "ab") (replaceStrings [ "b" "" ] [ "X" "-" ] "abc") (replaceStrings [ ] [ ] "a") (replaceStrings [ "aa" ] [ "a" ] "aaa") ];
  fileNames = map (s: [ (baseNameOf s) (dirOf s) ]) [ "" "/" "a" "/a" "a/b/" "a//" "//a" /a/b /. ];
  paths = let x = "x"; in [ /a/./b/../c (/a + "/b/") (/a + /b) /a/${x} /${x} /a${x}/b /a/${x}${x}.c (/a + "/../..") (toPath "/a/../b") ./. ];
  urls = [ http://a.example/b?c=d&e x:x ];
  versions = [ (map splitVersion [ "1.2a-pre3" "" "..1" ]) (map parseDrvName [ "a-b-1.0-c" "a" "a-" "-1" ]) ];
  versionOrder = map (p: compareVersions (head p) (elemAt p 1)) [ [ "1.0" "1" ] [ "1pre" "1" ] [ "2.10" "2.9" ] [ "1a" "1.1" ] [ "1" "01" ] [ "9999999999" "1" ] ];
  hashes = map (algo: hashString algo "abc") [ "md5" "sha1" "sha256" "sha512" ];
  hashFormats = map (toHashFormat: convertHash { hash = hashString "sha1" ""; hashAlgo = "sha1"; inherit toHashFormat; }) [ "base16" "nix32" "base64" "sri" ];
  interpolateInteger = "${1}";
  interpolateSet = "${{ }}";
  negativeStart = substring (-1) 1 "a";
  unevenReplacement = replaceStrings [ "a" ] [ ] "a";
  unknownAlgorithm = hashString "sha3" "";
  relativePath = toPath "a";
}
