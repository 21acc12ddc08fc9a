# usage: sdk.nix SAMPLE PLUGIN, which are the SDK's sample and sdk.rs compiled.
{ args, lib }:
with import ./expect.nix lib;
let
  sample = lib.dlopen (builtins.elemAt args 1);
  rust = lib.dlopen (builtins.elemAt args 2);
  built = (import <nix-exec/host>).runCommand "built" { } "printf 12345 >$out";
  data = { b = [ null true 1 1.5 "é" /a ]; a = { }; };
  withLines = use: lib.io.withTempDir (folder: lib.do [
    (lib.io.writeFile "${folder}/lines" "one\nthree\n")
    (use (/. + "${folder}/lines"))
  ]);
in
all {
  callsBack = yields [ "one!" "three!" ] (withLines (file: sample "map_lines" [ file (line: line + "!") ]));
  throwKeepsItsKind = fails "throw" "one" (withLines (file: sample "map_lines" [ file throw ]));
  rustError = failsLike "plugin" "No such file.*" (sample "map_lines" [ /no/such/file toString ]);
  wrongType = fails "plugin" "nix_get_path_string: expected a path but found null: null" (sample "map_lines" [ null null ]);
  wrongCount = fails "plugin" "the function takes 2 arguments, but was given 0" (sample "map_lines" [ ]);
  builds = yields 5 (sample "output_size" [ built ]);
  counts = yields [ "counter" 3 4 ] (lib.bind (sample "new_counter" [ 3 ]) (counter: lib.sequence [
    (lib.unit (builtins.typeOf counter))
    (sample "count" [ counter ])
    (sample "count" [ counter ])
  ]));
  foreignData = fails "plugin" "the external value is no sample::Counter" (lib.bind (rust "farewell" [ 1 ]) (it: sample "count" [ it ]));
  memoizes = yields [ 0 1 0 ] (lib.bind (sample "new_counter" [ 0 ]) (counter:
    lib.map (f: map f [ "a" "b" "a" ]) (sample "memoize" [ (_: lib.builtins.unsafe-perform-io (sample "count" [ counter ])) ])
  ));

  everyTypeCrossesBothWays = yields data (rust "copy" [ data ]);
  evaluate = yields /folder/a (rust "evaluate" [ "./a" ]);
  panic = fails "plugin" "the plugin panicked: oh no" (rust "panic" [ "oh no" ]);
  recover = yields "thrown" (rust "recover" [ (throw "thrown") ]);
  reword = fails "plugin" "counting: thrown" (rust "reword" [ (throw "thrown") ]);
  nul = fails "plugin" "a string for Nix cannot contain a NUL" (rust "nul" [ ]);
  store = yields "${built}" (rust "build" [ built.drvPath ]);
  commandLine = yields (builtins.elemAt args 2) (rust "last_word" [ ]);
  otherThread = failsLike "plugin" "values can be used only while.*" (rust "in_thread" [ ]);
}
