# Nix says that a variable, an item or an attribute equals itself without looking inside.
with builtins;
let
  id = x: x;
  f = x: x;
  fails = { a = throw "looked inside"; };
  nan = 1.0e308 * 10 - 1.0e308 * 10;
  # Whether the comparison gets by without evaluating `a`.
  spares = comparison: (tryEval comparison).success;
  # Asks before and after enough garbage for several collections.
  twice = ask: [ (ask null) (seq (foldl' (_: toString) "" (genList id 300000)) (ask null)) ];
  pairs = [
    { one = [ f ]; other = [ (id f) ]; }
    { one = [ nan ]; other = [ nan ]; }
    { one = [ nan ]; other = [ (id nan) ]; }
    (let made = id (x: x); in { one = [ made ]; other = [ made ]; })
    (let t = throw "x"; s = { a = t; }; in { one = [ s ]; other = [ (id s) ]; })
    (let s = id { a = throw "x"; }; in { one = [ s ]; other = [ s ]; })
    (let s = id { a = throw "x"; }; t = id s; in { one = [ t ]; other = [ t ]; })
    (let s = id [ (throw "x") ]; in { one = [ s ]; other = [ (id s) ]; })
  ];
in
{
  functions = [ (f == f) ([ f ] == [ f ]) ([ f ] == [ (id f) ]) ({ inherit f; } == { inherit f; }) ];
  selected = [
    ({ f = builtins.toString; } == { f = builtins.toString; })
    (builtins.elem builtins.head [ builtins.head ])
    (let inherit (builtins) head; in [ head ] == [ head ])
    (let a = builtins.head; b = builtins.head; in [ a ] == [ b ])
    (let make = _: let h = builtins.head; in [ h ]; in make 1 == make 2)
    (let m = map; in [ m ] == [ map ])
    (builtins == builtins)
  ];
  sets = map spares [ (fails == fails) ([ fails ] == [ fails ]) ([ fails ] == [ (id fails) ]) ];
  order = map spares [ ([ [ fails ] ] < [ [ fails ] ]) ([ [ fails ] 1 ] < [ [ (id fails) ] 2 ]) ];
  folded = foldl' (last: n: if n == 0 then f else [ last ] == [ f ]) null [ 0 1 ];
  functor = let s = fails // { __functor = self: _: spares ([ self ] == [ s ]); }; in s null;
  closure =
    let
      s = fails // { key = 1; };
      found = genericClosure { startSet = [ { key = 0; } ]; operator = _: [ (id s) ]; };
    in
    spares (tail found == [ s ]);
  collected = twice (_: map (pair: tryEval (pair.one == pair.other)) pairs);
  setBeforeName = spares (fails ? a.${1});
}
