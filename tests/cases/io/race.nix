{ args, lib }: with lib; with import ./prelude.inc lib;
let
  holding = name: io': bracket (unit name) (name: after (io.sleep 0.05) (io.println "released ${name}")) (_: io');
  late = io': after (io.sleep 0.05) io';
  spin = _: bind (unit null) spin;
in
each [
  (race [ (holding "slow" (io.sleep 600)) (late (unit "quick")) (io.run [ "sleep" "600" ]) ])
  (race [ (holding "slow" (io.sleep 600)) (late (fail "first")) ])
  (race [ (unit 1) (unit 2) (io.println "never") ])
  (race [ (spin null) (late (unit "in spite of a loop")) ])
  (race [ (race [ (io.sleep 600) (io.sleep 600) ]) (late (race [ (unit "inner") ])) ])
  (timeout 0.05 (race [ (holding "both" (io.sleep 600)) (io.sleep 600) ]))
  (race [ (bracket (unit null) (_: io.exit 7) (_: io.sleep 600)) (late (unit "overruled")) ])
]
