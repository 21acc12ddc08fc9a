with builtins;
let
  boom = throw "boom";
  f = x: x;
  set = { inherit f; };
  eight = a: b: c: d: e: f: g: h: [ a b c d e f g h ];
in
{
  currying = [ (eight 1 2 3 4 5 6 7 8) (((eight 1) 2 3) 4 5 6 7 8) (map (eight 1 2 3 4 5 6 7) [ 8 ]) (f f f 1) (substring 1 1 "abc") (map (substring 0 1) [ "xy" ]) ];
  patterns = [ (({ a, b ? a + 1 }: b) { a = 1; }) (({ a ? b, b ? 2 }: a) { }) (({ a ? 1, ... }@all: all) { b = 2; }) ((all@{ a ? all.b, ... }: a) { b = 3; }) ];
  arguments = map functionArgs [ ({ a, b ? 1, ... }: 1) f (eight 1) map ((_: { c }: 1) 1) ];
  functors = let counter = { n = 1; __functor = self: k: self // { n = self.n + k; }; }; in [ (counter 2 3).n (map (x: x.n) (map counter [ 1 ])) (isFunction counter) ];
  equality = [ (f == f) ([ f ] == [ f ]) (set == set) ([ set.f ] == [ set.f ]) ({ inherit f; } == set) (elem f [ f ]) ([ (x: x) ] == [ (x: x) ]) ([ (f f) ] == [ f ]) ];
  equalityOfTheSame = let x = { a = boom; }; in [ ([ x ] == [ x ]) (tryEval (x == x)).success ];
  equalityOfValues = [ (1 == 1.0) ("a" == "a") (/a == "/a") (null == false) ({ a = 1; } != { a = 2; }) ([ 1 boom ] == [ 2 boom ]) ({ type = "derivation"; outPath = 1; a = 1; } == { type = "derivation"; outPath = 1; }) ];
  scopes = [ (with { a = 1; }; with { a = 2; }; a) (let a = 1; in with { a = 2; }; a) (with boom; 1) (with { true = 1; }; true) (with { a = 1; }; (x: with { b = 2; }; a + b) 0) ];
  recursion = let even = n: n == 0 || odd (n - 1); odd = n: n != 0 && even (n - 1); in [ (even 1000) (let a = b; b = c; c = 1; in a) (let xs = [ 1 ys ]; ys = [ xs ]; in head (head (elemAt xs 1))) ];
  logic = [ (false && boom) (true || boom) (false -> boom) (true -> false) (!true) ];
  pipes = [ (1 |> add 2 |> mul 3) (mul 3 <| add 2 <| 1) ];
  types = map typeOf [ 1 1.0 "" /a null true [ ] { } f map (add 1) ];
  tests = map (test: map test [ 1 1.0 "" /a null true [ ] { } f ]) [ isInt isFloat isString isPath isNull isBool isList isAttrs isFunction ];
  catching = map tryEval [ 1 boom (assert false; 1) <nowhere> (addErrorContext "x" boom) (deepSeq [ boom ] 1) (seq [ boom ] 1) ];
  failsAgain = let x = boom; in [ (tryEval x) (tryEval x) ];
  passing = [ (trace "x" 1) (traceVerbose boom 2) (warn "x" 3) (break 4) (let x = { inherit x; }; in deepSeq x 5) ];
  repeated = let short = [ 1 ]; long = [ 1 2 3 ]; s = { a = 1; }; in [ short short (f short) long (f long) s (f s) ];
  abortIsNotCaught = tryEval (abort "x");
  missingArgument = ({ a }: a) { };
  unexpectedArgument = ({ a }: a) { a = 1; b = 2; };
  notAFunction = 1 2;
  notABoolean = true && 1;
  undefined = with { }; nothing;
  itself = let x = x + 1; in x;
  runaway = let f = n: f (n + 1); in f 0;
  runawayFunctor = { __functor = self: self; } 1;
}
