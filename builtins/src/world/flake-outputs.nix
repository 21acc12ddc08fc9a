# The value of a flake, from the nodes of its lock file, of which it is the first. Each has:
#
#   tree     what fetching it gives; or null for a relative path, which is `path` below node `parent`
#   suffix   what leads from the tree to the flake's folder
#   inputs   the index of each input, with every `follows` resolved
nodes:
let
  values = map valueOf nodes;
  at = builtins.elemAt values;

  valueOf =
    node:
    let
      parent = at node.parent;
      sourceInfo =
        if node.tree != null then
          node.tree
        else
          parent.sourceInfo // { outPath = "${parent.outPath}/${node.path}"; };

      outPath = sourceInfo.outPath + node.suffix;
      inputs = builtins.mapAttrs (_: at) node.inputs;
      given = (import "${outPath}/flake.nix").outputs (inputs // { inherit self; });
      outputs =
        if builtins.isAttrs given then given else abort "'outputs' in '${outPath}/flake.nix' must return a set";
      self = outputs // sourceInfo // { _type = "flake"; inherit inputs outPath outputs sourceInfo; };
    in
    if node.isFlake then self else sourceInfo;
in
at 0
