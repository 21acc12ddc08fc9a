# Gives the helpers more items than recursion or a quadratic step could bear.
{ args, lib }:
let
  inherit (builtins) attrNames length stringLength;
  inherit (lib) attrsets lists strings;
  size = strings.toInt (lists.last args);
  numbers = lists.range 1 size;
  names = map toString numbers;
  sets = map (name: { ${name} = 1; }) names;
  set = attrsets.genAttrs names (_: 1);
  spaces = strings.replicate size " ";
  text = strings.concatLines names;
  count = set: length (attrNames set);

  sizes = {
    foldl = lists.foldl (total: _: total + 1) 0 numbers;
    foldr = lists.foldr (_: total: total + 1) 0 numbers;
    findFirst = lists.findFirst (n: n == size) 0 numbers;
    flatten = length (lists.flatten (map lists.singleton numbers));
    groupBy' = (lists.groupBy' (total: _: total + 1) 0 (_: "all") numbers).all;
    unique = length (lists.unique (numbers ++ numbers));
    uniqueOfSets = length (lists.unique (map (n: { id = [ n ]; }) numbers));
    uniqueOfOne = size * length (lists.unique (lists.replicate size "same"));
    intersectLists = length (lists.intersectLists names names);
    sortOn = builtins.head (lists.sortOn (n: -n) numbers);
    lines = length (strings.lines text);
    words = length (strings.words text);
    splitString = length (strings.splitString " " spaces) - 1;
    trim = stringLength (strings.trim "${spaces}a${spaces}b${spaces}" + strings.trim spaces) - 2;
    hasInfix = if strings.hasInfix " x" spaces then 0 else size;
    fixedWidthString = stringLength (strings.fixedWidthString size "0" "");
    mergeAttrsList = count (attrsets.mergeAttrsList sets);
    concatMapAttrs = count (attrsets.concatMapAttrs (name: it: { ${name} = it; }) set);
    foldAttrs = count (attrsets.foldAttrs builtins.add 0 sets);
    recursiveUpdate = count (attrsets.recursiveUpdate set set);
    attrByPath = attrsets.attrByPath names 0 (attrsets.setAttrByPath names size);
    cli = lib.builtins.unsafe-perform-io (
      lib.cli { name = "many"; run = { arguments, ... }: lib.unit (length arguments); } ([ "many" ] ++ names)
    );
  };
in
lib.io.print (builtins.toJSON (attrsets.filterAttrs (_: it: it != size) sizes))
