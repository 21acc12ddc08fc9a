with builtins;
let
  boom = throw "boom";
  pairs = genList (i: { key = i * 7 - i * 7 / 5 * 5; id = i; }) 41;
in
{
  access = [ (length [ boom boom ]) (head [ 1 boom ]) (tail [ boom 2 3 ]) (elemAt [ boom 5 ] 1) ];
  concat = [ ([ 1 ] ++ [ ] ++ [ 2 3 ] ++ [ 4 ]) (concatLists [ [ 1 ] [ ] [ [ 2 ] ] ]) (concatMap (x: [ x x ]) [ 1 2 ]) ];
  longConcat = [ 1 ] ++ [ 2 ] ++ [ 3 ] ++ [ 4 ] ++ [ 5 ] ++ [ 6 ] ++ [ 7 ] ++ [ 8 ] ++ [ 9 ] ++ [ 10 ];
  search = [ (elem 2 [ 1 2 boom ]) (elem boom [ ]) (any (x: x > 1) [ 1 2 boom ]) (all (x: x > 1) [ 1 boom ]) (all (x: x) [ ]) ];
  lazyMap = [ (length (map boom [ ])) (length (map (x: boom) [ 1 ])) (length (genList (x: boom) 3)) (genList (i: i * i) 4) ];
  filtering = [ (filter (x: x > 1) [ 1 2 3 ]) (filter boom [ ]) (partition (x: x > 1) [ 1 2 3 ]) ];
  folds = [ (foldl' add 0 [ 1 2 3 ]) (foldl' (_: x: x) boom [ 1 ]) (foldl' (a: b: [ a b ]) 0 [ 1 2 ]) ];
  grouping = groupBy (x: if x > 2 then "big" else "small") [ 1 3 2 4 ];
  sortIsStable = map (p: p.id) (sort (a: b: a.key < b.key) pairs);
  sortWithLessOrEqual = map (p: p.id) (sort (a: b: a.key <= b.key) pairs);
  sortWithNonsense = map (n: sort (a: b: true) (genList (i: i) n)) [ 1 2 3 8 15 30 ];
  closure = genericClosure { startSet = [ { key = 1; } ]; operator = { key }: if key < 5 then [ { key = key + 2; } { key = 1; } ] else [ ]; };
  closureMixedKeys = genericClosure { startSet = map (key: { inherit key; }) [ 2 1 1.0 2.5 2 2.5 ]; operator = _: [ ]; };
  closureListKeys = genericClosure { startSet = map (key: { inherit key; }) [ [ 1 ] [ 2 ] [ 1 ] ]; operator = _: [ ]; };
  closureIncomparable = genericClosure { startSet = [ { key = 1; } { key = "a"; } ]; operator = _: [ ]; };
  headOfEmpty = head [ ];
  tailOfEmpty = tail [ ];
  pastTheEnd = elemAt [ 1 ] 1;
  beforeTheStart = elemAt [ 1 ] (-1);
  negativeLength = genList (x: x) (-1);
  concatNonList = [ 1 ] ++ 2;
  typeErrorBeforeThrow = tryEval (elemAt boom "x");
}
