with builtins;
let
  boom = throw "boom";
  big = listToAttrs (genList (i: { name = "n${toString i}"; value = i; }) 40);
  layered = big // { n3 = "x"; extra = 1; } // { n3 = "y"; n7 = "z"; };
  relayered = foldl' (set: i: set // { "k${toString i}" = i; n1 = i; }) big (genList (i: i) 50);
in
{
  names = [ (attrNames { b = 1; a = boom; "" = 2; aaaaaaaab = 1; aaaaaaaaa = 1; }) (attrValues { b = 1; a = 2; }) ];
  lookup = [ (hasAttr "a" { a = boom; }) (getAttr "a" { a = 1; }) ({ a.b = 1; } ? a.b) ({ a = 1; } ? a.b) ({ a = 1; }.a.b or 2) (1 ? a) ];
  computed = let name = "a"; in [ { ${name} = 1; ${null} = boom; "${name}b".${name} = 2; } { a = 3; }.${name} ({ } ? ${name + "never"}) ];
  merging = { a.b = 1; a = { c = 2; d.e = 3; }; a.d.f = 4; };
  mergingIntoRec = { a = rec { x = 1; }; a.y = x + 1; };
  inheriting = let a = 1; s = { b = 2; c = boom; }; in [ { inherit a; inherit (s) b; } (rec { inherit a; d = a; }) (let inherit (boom) z; in 1) ];
  overrides = rec { a = 1; b = a + 1; __overrides = { a = 10; c = 3; }; };
  removing = [ (removeAttrs { a = 1; b = 2; } [ "a" "never" "a" ]) (intersectAttrs { a = boom; c = 1; } { a = 1; b = 2; }) ];
  fromList = listToAttrs [ { name = "b"; value = 1; } { name = "a"; value = 2; } { name = "b"; } { name = "a"; value = boom; } ];
  mapping = [ (mapAttrs (n: v: [ n v ]) { a = 1; b = 2; }) (attrNames (mapAttrs boom { a = 1; })) (catAttrs "a" [ { a = 1; } { } { a = 2; } ]) ];
  zipping = zipAttrsWith (n: vs: [ n vs ]) [ { a = 1; b = 2; } { } { a = 3; } ];
  layers = [ layered.n3 layered.n7 layered.n8 (length (attrNames layered)) (layered == big // { n3 = "y"; n7 = "z"; extra = 1; }) ];
  layersInPatterns = (({ n3, n39, extra, ... }: [ n3 n39 extra ]) layered) ++ attrValues (intersectAttrs { n3 = 0; n4 = 0; } layered);
  manyLayers = hashString "md5" (toJSON [ relayered (mapAttrs (n: v: n) relayered) (layered // relayered) (relayered // layered) ]);
  positions = [ (unsafeGetAttrPos "a" { a = 1; }) (unsafeGetAttrPos "b" { }) (unsafeGetAttrPos "n3" layered) (unsafeGetAttrPos "a" (mapAttrs (_: _: 1) { a = 1; })) __curPos ];
  missing = { a = 1; }.b;
  missingByName = getAttr "b" { };
  twice = let name = "a"; in { a = 1; ${name} = 2; };
  withoutValue = listToAttrs [ { name = "a"; } ];
  nameWithContext = { ${"${./attrs.nix}"} = 1; };
  updateNonSet = { } // 1;
}
