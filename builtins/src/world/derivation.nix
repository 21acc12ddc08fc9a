# builtins.derivation: the set for the first output, which can be looked into without making the .drv file.
{ outputs ? [ "out" ], ... }@drvAttrs:
let
  paths = derivationStrict drvAttrs;
  drvPath = paths.drvPath;
  all = map (outputName: shared // { type = "derivation"; outPath = paths.${outputName}; inherit drvPath outputName; }) outputs;
  byName = builtins.listToAttrs (builtins.genList
    (index: { name = builtins.elemAt outputs index; value = builtins.elemAt all index; })
    (builtins.length outputs));
  shared = drvAttrs // byName // { inherit all drvAttrs; };
in
if outputs == [ "out" ] then
  # The same, for the usual case, in a fraction of the memory.
  let out = drvAttrs // { type = "derivation"; outPath = paths.out; outputName = "out"; all = [ out ]; inherit drvAttrs drvPath out; }; in out
else
  builtins.head all
