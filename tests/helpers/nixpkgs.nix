# Calls each function of `lib.strings`, `lib.lists` and `lib.attrsets` and its namesake in Nixpkgs'
# library with generated arguments, and gives the differences.
{ lib, nixpkgs, seed, rounds }:
with builtins;
let
  ## A generator is a function from a seed, which is a string, to a value.

  below = limit: seed: let n = (fromTOML "n = 0x${substring 0 8 (hashString "md5" seed)}").n; in n - n / limit * limit;
  oneOf = items: seed: elemAt items (below (length items) seed);
  either = generators: seed: oneOf generators seed (seed + "e");
  just = value: _: value;
  listUpTo = most: item: seed: genList (index: item "${seed}.${toString index}") (below (most + 1) seed);
  listOf = listUpTo 6;
  mapped = f: generator: seed: f (generator seed);

  bool = oneOf [ true false ];
  small = below 8;
  signed = seed: below 12 seed - 3;
  textOf = most: parts: mapped (concatStringsSep "") (listUpTo most (oneOf parts));
  short = textOf 2 [ "a" "b" "." " " "\n" "\\" "]" "é" ];
  plain = either [
    short
    (textOf 8 [ "a" "b" "." " " "\n" ])
    (textOf 8 [ "a" "Z" "7" " " "\t" "\r" "\n" "'" "\"" "$" "{" "}" "\\" "(" ")" "*" "+" "?" "[" "]" "^" "|" "<" ">" "&" "é" "-" "," "/" "=" "~" ])
  ];
  package = name: derivation { inherit name; system = "x"; builder = "x"; outputs = [ "out" "bin" ]; };
  tagged = name: generator: seed: substring 0 0 "${package name}" + generator seed;
  text = either [ plain (tagged "one" plain) (tagged "two" plain) ];
  drv = oneOf [ (package "one") (package "two").bin (package "two" // { outputSpecified = true; }) "/usr" ];
  version = textOf 5 [ "1" "2" "10" "." "pre" "-" "a" ];
  number = either [
    (textOf 4 [ "0" "1" "9" " " "x" ])
    (oneOf [ "-1" " -12\n" "-0" "--1" "+1" "1.5" "9223372036854775807" "-9223372036854775808" "99999999999999999999" ])
  ];
  name = oneOf [ "a" "b" "c" "d.e" "" ];
  setOf = item: mapped listToAttrs (listUpTo 4 (seed: { name = name seed; value = item (seed + "v"); }));
  tree = depth: setOf (if depth == 0 then small else either [ small (tree (depth - 1)) (tree (depth - 1)) ]);
  value =
    depth:
    either (
      [ small (oneOf [ 1.0 2.5 (-0.0) null true false ./a "1" "true" "/a" ]) short (tagged "one" short) drv ]
      ++ (if depth == 0 then [ ] else [ (listUpTo 2 (value (depth - 1))) (setOf (value (depth - 1))) ])
    );
  # Long enough to be sorted into buckets.
  values = either [ (listOf (value 1)) (listUpTo 70 (value 2)) ];
  ints = listOf small;
  texts = listOf text;
  nested = depth: if depth == 0 then small else either [ small (listUpTo 3 (nested (depth - 1))) ];
  path = listUpTo 3 name;

  holds = mapped (limit: n: n < limit) small;
  one = just (a: [ a ]);
  two = just (a: b: [ a b ]);
  show = just toString;
  show2 = just (a: b: "${toString a}=${toString b}");
  named = mapped (limit: name: it: name != "a" && (isAttrs it || it < limit)) small;
  # The long list goes past the part of a fold that is lazy.
  fold = [ (just (a: b: hashString "md5" "${toString a},${toString b}")) small (either [ ints (mapped (n: genList (i: i) (497 + n)) small) ]) ];

  arguments.strings = {
    concatImapStrings = [ show2 texts ];
    concatImapStringsSep = [ text show2 texts ];
    concatLines = [ texts ];
    concatMapAttrsStringSep = [ text show2 (setOf text) ];
    concatMapStrings = [ show texts ];
    concatMapStringsSep = [ text show texts ];
    concatStrings = [ texts ];
    escape = [ (listOf short) text ];
    escapeNixString = [ text ];
    escapeRegex = [ text ];
    escapeShellArg = [ (either [ text small drv ]) ];
    escapeShellArgs = [ texts ];
    escapeXML = [ text ];
    fixedWidthNumber = [ small signed ];
    fixedWidthString = [ small (oneOf [ " " "ab" ]) text ];
    hasInfix = [ short (either [ text drv ]) ];
    hasPrefix = [ short (either [ text drv ]) ];
    hasSuffix = [ short (either [ text drv ]) ];
    intersperse = [ text texts ];
    join = [ text texts ];
    makeBinPath = [ (listOf (either [ drv (just null) ])) ];
    makeSearchPath = [ text (listOf (either [ text drv (just null) ])) ];
    optionalString = [ bool text ];
    removePrefix = [ short text ];
    removeSuffix = [ short text ];
    replaceString = [ short text text ];
    replicate = [ small text ];
    splitString = [ (either [ short plain ]) (either [ text drv ]) ];
    stringAsChars = [ (just (it: it + it)) text ];
    stringToCharacters = [ text ];
    toInt = [ number ];
    toIntBase10 = [ number ];
    toLower = [ text ];
    toSentenceCase = [ text ];
    toUpper = [ text ];
    trim = [ text ];
    trimWith = [ (oneOf [ { } { start = true; } { end = true; } { start = true; end = true; } ]) text ];
    versionAtLeast = [ version version ];
    versionOlder = [ version version ];
  };

  arguments.lists = {
    allUnique = [ values ];
    count = [ holds ints ];
    drop = [ small ints ];
    dropEnd = [ signed ints ];
    findFirst = [ holds signed ints ];
    findFirstIndex = [ holds signed ints ];
    flatten = [ (nested 3) ];
    foldl = fold;
    foldl' = fold;
    foldr = fold;
    forEach = [ ints one ];
    groupBy' = [ two small show ints ];
    hasPrefix = [ (listUpTo 2 bool) (listOf bool) ];
    ifilter0 = [ (just lessThan) ints ];
    imap0 = [ two ints ];
    imap1 = [ two ints ];
    init = [ ints ];
    intersectLists = [ values values ];
    last = [ ints ];
    mutuallyExclusive = [ values values ];
    naturalSort = [ (listOf (either [ version (textOf 4 [ "0" "1" "a" ]) ])) ];
    optional = [ bool ints ];
    optionals = [ bool ints ];
    range = [ signed signed ];
    remove = [ (value 0) values ];
    replicate = [ small text ];
    reverseList = [ ints ];
    singleton = [ ints ];
    sortOn = [ (just (n: n / 3)) ints ];
    sublist = [ small small ints ];
    subtractLists = [ values values ];
    take = [ small ints ];
    takeEnd = [ signed ints ];
    toList = [ (value 1) ];
    unique = [ values ];
    zipLists = [ ints texts ];
    zipListsWith = [ two ints ints ];
  };

  full = just { a = 1; b = { }; c = 3; "d.e" = 4; "" = 5; };
  arguments.attrsets = {
    attrByPath = [ path signed (tree 2) ];
    attrVals = [ path full ];
    attrsToList = [ (tree 1) ];
    cartesianProduct = [ (setOf (listUpTo 3 small)) ];
    collect = [ (oneOf [ isInt (it: it ? a) ]) (tree 2) ];
    concatMapAttrs = [ (just (name: it: { ${name} = 0; ${toString it} = name; })) (tree 0) ];
    filterAttrs = [ named (tree 1) ];
    filterAttrsRecursive = [ named (tree 2) ];
    foldAttrs = [ two small (listOf (tree 0)) ];
    foldlAttrs = [ (just (a: b: c: [ a b c ])) small (tree 0) ];
    genAttrs = [ path one ];
    genAttrs' = [ ints (just (n: { name = toString (n / 2); value = n; })) ];
    getAttrFromPath = [ (oneOf [ [ ] [ "a" ] [ "a" "b" ] ]) (mapped (b: { a = { inherit b; }; }) (tree 1)) ];
    getAttrs = [ path full ];
    getBin = [ drv ];
    getOutput = [ (oneOf [ "bin" "dev" ]) drv ];
    hasAttrByPath = [ path (tree 2) ];
    isDerivation = [ (value 1) ];
    mapAttrs' = [ (just (name: it: { name = toString it; value = name; })) (tree 0) ];
    mapAttrsRecursive = [ two (tree 2) ];
    mapAttrsRecursiveCond = [ (just (it: it ? a)) two (tree 2) ];
    mapAttrsToList = [ two (tree 1) ];
    mergeAttrsList = [ (listOf (tree 1)) ];
    nameValuePair = [ name text ];
    optionalAttrs = [ bool (tree 0) ];
    recursiveUpdate = [ (tree 2) (tree 2) ];
    setAttrByPath = [ path text ];
    zipAttrs = [ (listOf (tree 0)) ];
  };

  # What `==` overlooks is spelt out: contexts, and whether a number is a float.
  exact =
    it:
    if isString it then
      [ (unsafeDiscardStringContext it) (getContext it) ]
    else if isList it then
      map exact it
    else if isAttrs it then
      if it ? outPath then exact it.outPath else mapAttrs (_: exact) it
    else
      "${typeOf it} ${toString it}";
  outcome = f: given: let it = exact (foldl' (f: f) f given); in tryEval (deepSeq it it);

  compare =
    part: name: round:
    let
      generators = arguments.${part}.${name};
      given = genList (index: elemAt generators index (toString [ seed name round index ])) (length generators);
      ours = outcome lib.${part}.${name} given;
      theirs = outcome nixpkgs.${part}.${name} given;
      shown = map (it: if isFunction it then "function" else exact it) given;
    in
    if ours == theirs then [ ] else [ "${part}.${name} of ${toJSON shown}: ${toJSON ours}, not ${toJSON theirs}\n" ];

  compared = part: filter (name: !builtins ? ${name} && name != "lines" && name != "words") (attrNames lib.${part});
  forAll = list: f: concatMap f list;
in
concatStringsSep "" (
  forAll (attrNames arguments) (part: forAll (compared part) (name: forAll (genList (n: n) rounds) (compare part name)))
)
