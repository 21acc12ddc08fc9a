# Names and contexts that are still in use outlast the freeing of the others.
{ args, lib }:
let
  name = n: "name ${toString n}";
  file = n: builtins.toFile "file" (toString n);
  turn = kept: n: lib.do [
    { ${name n} = lib.unit (builtins.fromJSON ''{ "${name (-n)}": ${toString n} }''); }
    (names: lib.unit (
      if builtins.bitAnd n 7 != 0 then builtins.seq (file n) kept
      else {
        set = kept.set // names.${name n};
        text = kept.text + file n;
      }))
  ];
  strictly = kept: n: lib.map (it: builtins.deepSeq it it) (turn kept n);
in
lib.bind (lib.foldM strictly { set = { }; text = ""; } (builtins.genList (n: n + 1) 24)) (
  { set, text }:
  lib.io.println (builtins.toJSON [
    set
    set.${name (-16)}
    (set ? ${name (-15)})
    (builtins.getContext text == builtins.getContext (file 8 + file 16 + file 24))
  ])
)
