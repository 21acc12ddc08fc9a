# What the evaluator shares, inlines or compiles again must not show.
with builtins;
let
  boom = throw "boom";
  f = x: x;
  range = genList f;
  sum = foldl' (hash: n: bitAnd (hash * 31 + n) 1048575) 0;
  times = n: step: start: foldl' step start (range n);
  # The different results of calling a function often enough for it to be compiled again.
  often = function: foldl' (seen: it: if elem it seen then seen else seen ++ [ it ]) [ ] (genList function 300);
  library = {
    inherit f isList;
    fails = boom;
    number = 1 + 1;
    optional = condition: item: if condition then [ item ] else [ ];
    twice = item: [ item item ];
    later = item: { it = [ (f item) ]; };
    adder = n: let add = m: n + m; in add;
  };
  lines = set: map (name: (unsafeGetAttrPos name set).line or null) (attrNames set);
in
{
  tails = let all = times 100 (lists: _: [ (tail (head lists)) ] ++ lists) [ (range 100) ]; in [ (sum (map sum all)) (sum (map length all)) (head all == [ ]) (elemAt all 40 == genList (n: n + 60) 40) ];
  appends = sum (times 300 (list: n: list ++ [ n ]) [ ]);
  prepends = sum (times 300 (list: n: [ n ] ++ list) [ ]);
  bothEnds = sum (times 300 (list: n: [ n ] ++ list ++ [ 1 n ]) [ ]);
  queue = sum (times 300 (list: n: tail list ++ [ n ]) (range 50));
  forks = let base = times 60 (list: n: list ++ [ n ]) [ ]; in map sum [ (base ++ [ 1 ]) (base ++ [ 2 ]) ([ 3 ] ++ tail base) ([ 4 ] ++ base) (tail base ++ [ 5 ]) (base ++ base) base ];
  forksOfEachStep = sum (map sum (times 90 (lists: n: [ (head lists ++ [ n ]) ([ n ] ++ head lists) (head lists ++ [ 7 ]) ] ++ lists) [ [ ] ]));
  sharedItemsKeepTheirCells = let list = times 60 (list: _: list ++ [ f ]) [ ]; in [ (tail list ++ [ f ] == list) (list ++ [ (f f) ] == list ++ [ f ]) ];

  mentionedOnce = [ (let a = boom; in if true then 1 else a) (let a = 1 + b; b = 2 * c; c = f 3; in a) (let a = b; b = x: x; in [ a ] == [ b ]) (let a = f f; in [ a ] == [ f ]) (let a = [ b ]; b = f 1; c = { inherit a; }; in c) ];
  mentionedOnceInACycle = let a = b + 1; b = a + 1; in a;
  mentionedOnceInAFunction = let a = f f; get = _: [ a ]; in get 1 == get 2;
  selectedAtOnce = let set = { inherit f; n = 1; }; in seq set [ ([ set.f ] == [ set.f ]) (length [ set.missing ]) [ set.n ] ];

  hotClosuresKeepTheirOwnValues = let one = library.adder 1; two = library.adder 2; in [ (often (_: one 1)) (often (_: two 1)) (often (n: (if n < 200 then one else two) 1)) ];
  hotCalls = often (n: [ (library.isList n) (library.optional (n < 200) library.number) (library.optional false boom) (library.later 1) (length [ library.fails ]) ]);
  hotNestedCalls = often (n: library.optional true (library.optional (n < 200) (let a = f 1; in library.twice a)));
  hotCells = often (_: let pair = library.twice (f f); in [ ([ (head pair) ] == tail pair) ([ library.f ] == [ library.f ]) ([ f ] == [ f ]) ([ (f f) ] == [ f ]) (library.optional true f == [ f ]) ]);
  hotWith = often (n: with library; with { number = n < 200; }; [ number (optional true 1) ]);
  hotFailures = often (n: (tryEval (if n < 200 then library.number else addErrorContext "here" (library.f library.fails))).success);
  hotRunaway = let down = n: library.f (down (n + 1)); in down 0;

  shapes = often (n:
    let
      left = { a = 1; b = 2; c = 3; };
      right = { b = 4; d = n < 200; };
    in
    map (set: [ set (lines set) ]) [ (left // right) (right // left) (mapAttrs (_: f) left // right) (removeAttrs (left // right) [ "a" "z" "a" (if n < 100 then "b" else "c") ]) (removeAttrs right [ "b" "d" ]) (zipAttrsWith (_: f) [ left ]) ]);
}
