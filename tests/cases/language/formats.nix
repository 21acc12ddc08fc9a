with builtins;
{
  jsonOut = toJSON { b = [ 1 null true "\"\\\n\t/é" ]; a = { }; c = { outPath = "x"; }; d = { __toString = _: "y"; }; };
  jsonFloats = toJSON [ 0.0 0.1 1.0 1.5 100.0 1.0e15 1.0e14 1.0e21 0.0001 0.00001 123456.789e3 (0.1 + 0.2) (0 - 2.5e-10) (1.0e308 * 10) (1.0 / 3) ];
  jsonIn = fromJSON '' { "a": [1, -2, 1.5, 1e2, null, true], "b": "\u00e9\ud83d\ude00\n", "a2": {}, "b": "last" } '';
  jsonNumbers = map (text: let n = fromJSON text; in [ (typeOf n) n ]) [ "-0" "-0.0" "1e-0" "9223372036854775807" "18446744073709551616" "[\"-0 \", -0]" ];
  jsonControl = toJSON (fromJSON ''"\u0001\u001f\u007f\b\f"'');
  toml = fromTOML ''
    a = 0x1_f
    b.c = [ 1.5, -inf, 1e3, "x", 'y\n', { d = true } ]
    [[e]]
    f = """
    g"""
    [[e]]
  '';
  xml = toXML [ 1 1.5 "<\"&\n" /a null true { a = [ ]; } (x: x) ({ b, a ? 1, ... }@c: 1) map ];
  xmlDerivation = let d = { type = "derivation"; drvPath = "/d"; outPath = "/o"; }; in toXML [ d d ];
  jsonFunction = toJSON (x: x);
  jsonBrokenUtf8 = toJSON (substring 0 1 "é");
  jsonTrailing = fromJSON "1 2";
  jsonNull = fromJSON ''"\u0000"'';
  jsonTooLarge = fromJSON "9223372036854775808";
  tomlTwice = fromTOML "a = 1\na = 2";
  tomlDate = fromTOML "a = 2000-01-01";
}
