# `lib.lists`. The names and the results are those of Nixpkgs' library.
lib:
let
  inherit (builtins) any concatMap elem elemAt filter genList groupBy head isList length mapAttrs;
  inherit (builtins) seq sort toJSON;

  min = a: b: if a < b then a else b;
  indices = list: genList (index: index) (length list);

  # Text that equal values share and others seldom do, from their first `depth` levels.
  fingerprint =
    depth: value:
    let
      inner = values: toString (map (fingerprint (depth - 1)) values);
    in
    if depth == 0 || !(builtins.tryEval value).success then
      ""
    else if builtins.isString value || builtins.isPath value then
      builtins.unsafeDiscardStringContext (toString value)
    else if builtins.isInt value || builtins.isFloat value then
      toJSON (value + 0.0)
    else if isList value then
      "[${inner value}]"
    else if builtins.isBool value then
      toJSON value
    else if !builtins.isAttrs value then
      builtins.typeOf value
    else if value ? outPath then
      inner [ value.outPath ]
    else
      "{${toString (builtins.attrNames value)} ${inner (builtins.attrValues value)}}";

  # Sorts values into buckets, within which they are compared. A short list is one bucket.
  bucketFor = list: if length list <= 32 then _: "" else fingerprint 5;

  memberOf =
    list:
    let
      bucket = bucketFor list;
      buckets = groupBy bucket list;
    in
    value: elem value (buckets.${bucket value} or [ ]);

  nonEmpty = list: if length list == 0 then throw "the list is empty" else list;
in
rec {
  inherit (builtins) all any concatLists concatMap elem elemAt filter genList groupBy head length;
  inherit (builtins) map partition sort tail;

  ## Making

  singleton = item: [ item ];
  toList = value: if isList value then value else [ value ];
  optional = condition: item: if condition then [ item ] else [ ];
  optionals = condition: list: if condition then list else [ ];
  range = first: last: if last < first then [ ] else genList (index: first + index) (last - first + 1);
  replicate = count: item: genList (_: item) count;

  ## Mapping and folding

  forEach = list: f: map f list;
  imap0 = f: list: genList (index: f index (elemAt list index)) (length list);
  imap1 = f: list: imap0 (index: f (index + 1)) list;
  zipLists = left: right: zipListsWith (fst: snd: { inherit fst snd; }) left right;
  flatten = value: if isList value then concatMap flatten value else [ value ];

  zipListsWith =
    f: left: right:
    genList (index: f (elemAt left index) (elemAt right index)) (min (length left) (length right));

  foldl' = f: start: list: seq start (builtins.foldl' f start list);
  foldl = f: start: list: foldr (item: total: f total item) start (reverseList list);

  # Laziness takes stack, so only the outermost calls are lazy.
  foldr =
    f: end: list:
    let
      lazy = min 500 (length list);
      from =
        index:
        if index < lazy then
          f (elemAt list index) (from (index + 1))
        else
          builtins.foldl' (total: item: f item total) end (reverseList (drop lazy list));
    in
    from 0;

  groupBy' = f: start: key: list: mapAttrs (_: foldl f start) (groupBy key list);

  ## Searching

  count = holds: list: length (filter holds list);
  remove = unwanted: list: filter (item: item != unwanted) list;
  ifilter0 = holds: list: map (elemAt list) (filter (index: holds index (elemAt list index)) (indices list));
  hasPrefix = prefix: list: take (length prefix) list == prefix;

  findFirstIndex =
    holds: default: list:
    let
      look = found: index: if found == null && holds (elemAt list index) then index else found;
      found = builtins.foldl' look null (indices list);
    in
    if found == null then default else found;

  findFirst =
    holds: default: list:
    let
      index = findFirstIndex holds null list;
    in
    if index == null then default else elemAt list index;

  ## Parts

  sublist =
    start: count: list:
    if start < 0 || count < 0 then
      throw "a position or a number of items cannot be ${toString (min start count)}"
    else
      genList (index: elemAt list (start + index)) (min count (length list - min start (length list)));

  take = count: list: sublist 0 count list;
  drop = count: list: sublist count (length list) list;
  takeEnd = count: list: drop (length list - min count (length list)) list;
  dropEnd = count: list: take (length list - min count (length list)) list;
  last = list: elemAt (nonEmpty list) (length list - 1);
  init = list: dropEnd 1 (nonEmpty list);

  ## Order

  reverseList = list: genList (index: elemAt list (length list - 1 - index)) (length list);

  sortOn =
    key: list:
    map (it: it.item) (sort (a: b: a.key < b.key) (map (item: { inherit item; key = key item; }) list));

  naturalSort =
    list:
    let
      part = it: if isList it then lib.strings.toInt (head it) else it;
    in
    sortOn (text: map part (builtins.split "(0|[1-9][0-9]*)" text)) list;

  ## As sets

  unique =
    list:
    let
      names = map (bucketFor list) list;
      buckets = groupBy (elemAt names) (indices list);
      # Within lists a function is equal to itself, as it is for `elem`.
      boxes = map singleton list;
      repeats = index: earlier: earlier < index && elemAt boxes earlier == elemAt boxes index;
    in
    ifilter0 (index: _: !any (repeats index) buckets.${elemAt names index}) list;

  allUnique = list: length (unique list) == length list;
  intersectLists = wanted: list: filter (memberOf wanted) list;
  subtractLists = unwanted: list: (builtins.partition (memberOf unwanted) list).wrong;
  mutuallyExclusive = one: other: !any (memberOf one) other;
}
