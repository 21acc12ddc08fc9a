# Checks for IO values. Each case that goes wrong is printed, and then how many there were in all.
lib: rec {
  satisfies = predicate: io: lib.map (outcome: if predicate outcome then null else outcome) (lib.try io);
  yields = value: satisfies (outcome: outcome.success && outcome.value == value);
  fails = kind: message: satisfies (outcome: outcome.error or null == { inherit kind message; });
  failsLike =
    kind: pattern:
    satisfies (it: !it.success && it.error.kind == kind && builtins.match pattern it.error.message != null);

  all =
    cases:
    let
      names = builtins.attrNames cases;
      report = name: outcome: lib.when (outcome != null) (lib.io.println "${name}: ${builtins.toJSON outcome}");
    in
    lib.do [
      (lib.mapM (name: lib.bind cases.${name} (report name)) names)
      (lib.io.println "${toString (builtins.length names)} cases")
    ];
}
