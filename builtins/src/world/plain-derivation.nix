# A derivation that has come from another evaluator. `paths` has the path of each output.
common: paths: own:
let
  outputs = builtins.mapAttrs (outputName: outPath: outputs // common // { inherit outputName outPath; }) paths;
in
outputs // common // own
