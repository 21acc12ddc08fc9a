{ args, lib }: with lib; with import ./prelude.inc lib;
let say = io.println "said"; in
each [
  (unit args)
  (unit [ (builtins.typeOf say) (builtins.attrNames configuration.version) ])
  (lib.map (_: "unit is lazy") (unit (throw "never")))
  (lib.map (_: 1) (lib.map (_: throw "map applies its function") (unit 0)))
  (join (unit (unit 1)))
  (bind (unit 1) (n: unit (n + 1)))
  (sequence [ say say (unit 3) ])
  (sequence [ ])
  (mapM (n: unit (n * 2)) [ 1 2 3 ])
  (foldM (sum: n: after (io.println (toString sum)) (unit (sum + n))) 10 [ 1 2 ])
  (when true say)
  (when false (throw "never"))
  (unit (builtins.seq (io.println "made, not run") 1))
]
