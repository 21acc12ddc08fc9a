# `lib.attrsets`. The names and the results are those of Nixpkgs' library.
lib:
let
  inherit (builtins) attrNames attrValues concatMap elemAt filter foldl' head isAttrs length;
  inherit (builtins) listToAttrs mapAttrs zipAttrsWith;

  # A list of the value at the end of the path, or an empty one.
  follow =
    path: set:
    foldl' (found: name: if found != [ ] && head found ? ${name} then [ (head found).${name} ] else [ ]) [ set ] path;

  foundOr = default: found: if length found == 0 then default else head found;
in
rec {
  inherit (builtins) attrNames attrValues catAttrs getAttr hasAttr intersectAttrs listToAttrs mapAttrs;
  inherit (builtins) removeAttrs zipAttrsWith;

  ## Making

  nameValuePair = name: value: { inherit name value; };
  optionalAttrs = condition: set: if condition then set else { };
  genAttrs = names: f: listToAttrs (map (name: { inherit name; value = f name; }) names);
  genAttrs' = list: f: listToAttrs (map f list);

  cartesianProduct =
    choices:
    let
      extend = sets: name: concatMap (set: map (it: set // { ${name} = it; }) choices.${name}) sets;
    in
    foldl' extend [ { } ] (attrNames choices);

  ## Selecting

  attrVals = names: set: map (name: set.${name}) names;
  getAttrs = names: set: genAttrs names (name: set.${name});
  attrByPath = path: default: set: foundOr default (follow path set);
  hasAttrByPath = path: set: length (follow path set) == 1;
  getAttrFromPath = path: set: foldl' (inner: name: inner.${name}) set path;
  setAttrByPath = path: value: lib.lists.foldr (name: inner: { ${name} = inner; }) value path;
  filterAttrs = holds: set: getAttrs (filter (name: holds name set.${name}) (attrNames set)) set;

  filterAttrsRecursive =
    holds: set:
    mapAttrs (_: it: if isAttrs it then filterAttrsRecursive holds it else it) (filterAttrs holds set);

  collect =
    holds: value:
    if holds value then [ value ] else concatMap (collect holds) (attrValues (optionalAttrs (isAttrs value) value));

  ## Mapping and folding

  mapAttrsToList = f: set: map (name: f name set.${name}) (attrNames set);
  attrsToList = set: mapAttrsToList nameValuePair set;
  mapAttrs' = f: set: listToAttrs (mapAttrsToList f set);
  concatMapAttrs = f: set: mergeAttrsList (mapAttrsToList f set);
  foldlAttrs = f: start: set: lib.lists.foldl' (total: name: f total name set.${name}) start (attrNames set);
  foldAttrs = f: end: sets: zipAttrsWith (_: lib.lists.foldr f end) sets;
  mapAttrsRecursive = f: set: mapAttrsRecursiveCond (_: true) f set;

  mapAttrsRecursiveCond =
    enters: f: set:
    let
      below = path: mapAttrs (name: it: (if isAttrs it && enters it then below else f) (path ++ [ name ]) it);
    in
    below [ ] set;

  ## Merging

  zipAttrs = sets: zipAttrsWith (_: values: values) sets;
  mergeAttrsList = sets: zipAttrsWith (_: values: elemAt values (length values - 1)) sets;

  recursiveUpdate =
    old: new:
    let
      merge = name: it: if isAttrs old.${name} && isAttrs it then recursiveUpdate old.${name} it else it;
    in
    old // new // mapAttrs merge (builtins.intersectAttrs old new);

  ## Derivations

  isDerivation = value: value ? type && value.type == "derivation";
  getBin = package: getOutput "bin" package;

  getOutput =
    name: package: if package.outputSpecified or false then package else package.${name} or package.out or package;
}
