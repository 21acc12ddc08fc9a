# Awkward inputs for the builtins and the printer: descending, repeated, shared, deep, and failing
# at the end. Each case takes time in proportion to `n`, or to `n log n`.
{ n }:
with builtins;
let
  each = f: genList f n;
  key = i: "a long common prefix ${toString (2 * n - i)}";
  same = item: each (_: item);
  text = piece: concatStringsSep "" (same piece);
  set = listToAttrs (each (i: { name = key i; value = i; }));
  nest = wrap: start: foldl' (inner: _: seq inner (wrap inner)) start (genList (i: i) (n / 10));
  deepList = nest (inner: [ inner ]);
  deepSet = nest (inner: { inherit inner; });
  closure = key: length (genericClosure { startSet = each (i: { key = key i; }); operator = _: [ ]; });
  file = i: toFile "f" (toString i);
  files = concatStringsSep "" (genList file (n / 10));
  size = value: stringLength (toString value);
in
{
  attrNames = length (attrNames set) + length (attrValues set);
  catAttrs = length (catAttrs (key 0) (same set));
  closureOfFloats = closure (i: 0.5 - i);
  closureOfLists = closure (i: [ (-i) ]);
  closureOfPaths = closure (i: /. + key i);
  closureOfRepeats = closure (i: [ 1 (bitAnd i 7) ]);
  concatLists = length (concatLists (same [ 1 ])) + length (concatMap (x: [ x x ]) (same 1));
  contextsGot = length (attrNames (getContext (appendContext "" (getContext files))));
  contextsRepeated = size (same (file 0 + file 1));
  deepSeq = deepSeq [ (same set) (deepSet 1) (deepList 1) ] 1;
  elem = elem (key n) (each key);
  equalDeep = deepList 1 == deepList 2 || deepSet 1 == deepSet 2;
  equalShared = same set == same set;
  fromJSON = length (attrNames (fromJSON (toJSON set)));
  fromJSONDeep = length (fromJSON (toJSON (deepList 1)));
  fromJSONFailingDeep = fromJSON (substring 0 (n / 10) (text "[") + text "1," + "x");
  fromJSONRepeated = fromJSON "{${text ''"a":-0,''}\"b\":1}";
  fromTOML = length (attrNames (fromTOML (concatStringsSep "\n" (each (i: "'${key i}' = 1")))));
  fromTOMLTables = length (fromTOML (text "[[a]]\nb = 1\n")).a;
  groupBy = length (attrNames (groupBy key (each (i: i)) // groupBy (_: "a") (same 1)));
  intersectAttrs = length (filter (name: intersectAttrs { ${name} = 1; } set != { }) (each key));
  lessDeep = deepList 1 < deepList 2;
  listToAttrsRepeated = length (attrNames (listToAttrs (each (i: { name = key i; value = 1; }) ++ same { name = key (n - 1); })));
  match = match "(a|b)*c" (text "a");
  partition = length (partition (i: i > 1) (each (i: i))).right;
  printDeep = deepSet (deepList 1);
  printShared = same set;
  removeAttrs = removeAttrs set (each key ++ same "a");
  replaceStrings = size (replaceStrings [ "ab" "" ] [ "c" "d" ] (text "a"));
  sortDescending = length (sort lessThan (each key));
  sortFailing = sort lessThan (each (i: i) ++ [ "a" ]);
  sortRepeated = length (sort lessThan (same [ 1 ]));
  split = length (split "," (text ",") ++ split "" (text "a") ++ split "a*" (text "a"));
  substring = let whole = text "a"; in size (each (i: substring i 1 whole));
  toJSONFailing = toJSON (deepSet map);
  toStringDeep = size (deepList 1);
  toXML = size (toXML set);
  tryEval = length (filter (i: (tryEval (throw "no")).success) (same 1));
  update = length (filter (name: (set // { ${name} = 1; }) ? a) (each key));
  versions = compareVersions (text "1.") (text "1." + "2") + length (splitVersion (text "a1"));
  zipAttrsWith = length (attrNames (zipAttrsWith (_: length) (each (i: { ${key i} = 1; a = 1; }))));
}
