# Derivations are built in the evaluator's own store.
{ args, lib }:
let
  inherit (lib) io;
  show = value: io.println (builtins.toJSON value);
  make = name: script: derivation {
    inherit name;
    system = builtins.currentSystem;
    builder = "/bin/sh";
    args = [ "-c" script ];
  };
  text = make "text" "echo built >$out";
  broken = make "broken" "exit 1";
  other = make "other" "echo also built >$out";
in
lib.do [
  (lib.bind (io.readFile text) io.print)
  (io.run [ "cat" text ])
  { paths = io.build [ other "${text.drvPath}^out" ]; }
  ({ paths }: show [ (paths == [ other.outPath text.outPath ]) (map builtins.hasContext paths) ])
  ({ paths }: io.print (builtins.readFile (builtins.head paths)))
  (lib.bind (lib.try (io.build broken)) (outcome: show outcome.error.kind))
  { guarded = lib.try (io.build (make "guarded" "echo built within try >$out")); }
  ({ guarded }: io.print (builtins.readFile guarded.value))
  (lib.bind (io.showDerivation broken) (shown: lib.do [
    (show shown.args)
    (lib.bind (io.addDerivation shown) (path: show (path == broken.drvPath)))
  ]))
]
