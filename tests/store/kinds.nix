# One derivation of each kind. `source` is a folder to add, and `download` a folder of files to fetch.
{ source, download }:
with import ./prelude.nix;
let
  abc = "printf abc > $out";
  tree = "mkdir $out; printf abc > $out/file; ln -s file $out/link";
  fetchurl = import <nix/fetchurl.nix>;
  soft = floating "soft" { } "mkdir $out; echo $out ${leaf} > $out/self; ln -s $out/self $out/link";
  several = sh "several" { outputs = [ "out" "dev" "lib" ]; } ''
    echo $lib ${leaf} > $out; mkdir $dev; ln -s $out $dev/link; echo $lib > $lib; chmod +x $lib
  '';
in
{
  plain = middle;
  fromSource = sh "from-source" { inherit source; } "cp -R $source $out; chmod u+w $out; echo $source > $out/origin";
  fromText = sh "from-text" { } "cat ${builtins.toFile "outer" (builtins.toFile "inner" "x")} > $out";
  escapes = sh "escapes" { "odd name" = "\"\\\n\r\t é"; text = "\"\\\n\r\t é"; } ''printf %s "$text" > $out'';
  severalOutputs = sh "uses-several" { } "echo ${several.dev} > $out";
  environment = bare "environment" { PWD = "mine"; HOME = "mine"; } ''
    for name in HOME NIX_BUILD_CORES NIX_BUILD_TOP NIX_LOG_FD NIX_STORE PATH PWD TEMP TEMPDIR TERM TMP TMPDIR; do
      eval "echo $name=\$$name"
    done > $out
    echo "$0" .* * >> $out; umask >> $out
  '';
  identity = sh "identity" { } "{ id; uname -n; cat /etc/hosts /etc/group; } > $out";

  flatMd5 = fixed "flat-md5" "flat" "md5" "900150983cd24fb0d6963f7d28e17f72" abc;
  flatSha1 = fixed "flat-sha1" "flat" "sha1" "qZk+NkcGgWq6PiVxeFDCbJzQ2J0=" abc;
  flatSha256 = fixed "flat-sha256" "flat" "sha256" "1b8m03r63zqhnjf7l5wnldhh7c134ap5vpj0850ymkq1iyzicy5s" abc;
  flatSha512 = fixed "flat-sha512" "flat" "" "sha512-3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw==" abc;
  prefixed = fixed "prefixed" "flat" "" "md5:900150983cd24fb0d6963f7d28e17f72" abc;
  text = fixed "text" "text" "sha256" (builtins.hashString "sha256" "abc") abc;
  treeSha1 = fixed "tree-sha1" "recursive" "sha1" "e57756084ca99ade457eb3a01fd426e4bbe4793e" tree;
  treeSha256 = fixed "tree-sha256" "recursive" "sha256" "55ff988f9b529b16c3217bb92d89ce29314c75d853adf1fa751f464198008bd2" tree;
  afterFixed = sh "after-fixed" { } "echo ${fixed "f" "flat" "md5" (builtins.hashString "md5" "abc") abc} > $out";

  fetched = fetchurl { url = "${download}/abc"; sha256 = builtins.hashString "sha256" "abc"; };
  unpacked = fetchurl { url = "${download}/tree.nar"; unpack = true; sha256 = "55ff988f9b529b16c3217bb92d89ce29314c75d853adf1fa751f464198008bd2"; };

  selfReferring = soft;
  floatingFlat = floating "floating-flat" { outputHashMode = "flat"; outputHashAlgo = "sha1"; } abc;
  floatingSeveral = floating "floating-several" { outputs = [ "out" "dev" ]; } "echo $out > $out; echo $out $dev > $dev";
  floatingAfterFloating = floating "second" { } "echo ${soft} > $out";
  deferred = sh "deferred" { inherit soft; } "echo $soft ${soft} $out > $out";
  upstreamBuilder = derivation {
    name = "upstream-builder";
    system = builtins.currentSystem;
    builder = floating "tool" { } "printf '#!/bin/sh\necho $1 > $out' > $out; chmod +x $out";
    args = [ soft ];
  };
  placeholders = sh "placeholders" { outputs = [ "out" "dev" ]; own = placeholder "dev"; } ''
    echo $own > ${placeholder "out"}; : > $dev
  '';

  passAsFile = sh "pass-as-file" { passAsFile = [ "big" ]; big = "a\n${placeholder "out"}"; } ''
    { echo "''${big-unset}" $bigPath; cat $bigPath; } > $out
  '';
  structured = sh "structured" {
    __structuredAttrs = true;
    outputs = [ "out" "dev" ];
    exportReferencesGraph.graph = [ middle "${source}" ];
    list = [ 1 "it's" true null ];
    nested = [ [ ] ];
    numbers = { big = 5000000000; half = 0.5; negative = -3; whole = 2.0; };
    set = { a = "é\n"; "b c" = false; };
    "not a name" = 1;
  } "cat $NIX_ATTRS_JSON_FILE $NIX_ATTRS_SH_FILE > ${placeholder "out"}; : > ${placeholder "dev"}";
  discarded = sh "discarded" { __structuredAttrs = true; unsafeDiscardReferences.out = true; } "echo ${leaf} > ${placeholder "out"}";
  referencesGraph = sh "references-graph" { exportReferencesGraph = [ "graph" middle ]; } "cp graph $out";
  checked = sh "checked" {
    allowedReferences = [ "out" middle ];
    allowedRequisites = [ leaf middle ];
    disallowedReferences = [ leaf ];
    disallowedRequisites = [ several ];
  } "echo $out ${middle} > $out";
}
