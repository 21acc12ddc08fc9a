# `show` runs an IO value and prints what it yields, or how it fails.
lib: rec {
  show = io: lib.bind (lib.try io) (outcome: lib.io.println (builtins.toJSON (outcome.value or outcome.error)));
  each = ios: lib.mapM show ios;
  sh = text: [ "sh" "-c" text ];
  after = first: second: lib.bind first (_: second);
}
