with builtins;
let
  max = 9223372036854775807;
  # The first integer that does not fit in a value's own word.
  boxed = 1152921504606846976;
in
{
  arithmetic = [ (1 + 2) (1 - 2) (3 * 4) (7 / 2) (-7 / 2) (7 / 2.0) (1 + 0.5) (- 2) (2 - -2) ];
  builtinForms = [ (add 1 2) (sub 1 2.5) (mul 3 4) (div 9 2) (lessThan 1 2) (map (add 1) [ 1 2 ]) ];
  bits = [ (bitAnd 12 10) (bitOr 12 10) (bitXor 12 10) (bitAnd (-1) max) ];
  rounding = [ (floor 1.5) (ceil 1.5) (floor (-1.5)) (ceil (-1.5)) (floor 3) (ceil 9007199254740993) ];
  acrossTheBox = [ (boxed - 1) (boxed - 1 + 1) (0 - boxed) (0 - boxed - 1) (boxed / 2 * 2 == boxed) ((0 - boxed) / -1) (boxed > 1) ];
  floats = [ 1.0 0.1 1.5e3 1.e2 .5 100000.0 1000000.0 0.0001 0.00001 123456.789 1.0e100 (1.0e308 * 10) 999999.5 ];
  floatStrings = map toString [ 1.0 0.1 1.0e20 1.23456789 (0 - 2.5) ];
  order = [ (1 < 2) (2 <= 2) (1 > 2) (1 >= 1.5) ("a" < "b") (/a < /b) ([ 1 2 ] < [ 1 3 ]) ([ 1 ] < [ 1 0 ]) ];
  shadowedOperator = let __sub = a: b: "mine"; __lessThan = a: b: false; in [ (1 - 2) (-1) (1 < 2) (1 <= 0) ];
  addOverflow = max + 1;
  subOverflow = 0 - max - 2;
  mulOverflow = max * 2;
  divOverflow = (0 - max - 1) / -1;
  byZero = 1 / 0;
  byFloatZero = 1.0 / 0;
  addString = add "a" "b";
  compareSets = { } < { };
  compareMixed = 1 < "a";
}
