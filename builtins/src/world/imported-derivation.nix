# What importing a .drv file gives. `paths` has `drvPath` and a path for each output.
name: paths:
let
  outputs = removeAttrs paths [ "drvPath" ];
  all = builtins.attrValues byName;
  byName = builtins.mapAttrs
    (outputName: outPath: byName // { type = "derivation"; inherit (paths) drvPath; inherit all name outputName outPath; })
    outputs;
in
builtins.head all
