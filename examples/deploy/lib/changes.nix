# What a new configuration would add to a host and remove from it, and what would have to be copied.
lib: { store, old, new }:
let
  inherit (builtins) attrNames length;
  inherit (lib) io;

  without = these: those: attrNames (removeAttrs these (attrNames those));
  askHost = paths: if store == null || paths == [ ] then lib.unit { } else io.queryClosure store paths;

  size = bytes: units:
    if bytes < 10000 || length units == 1 then "${toString bytes} ${builtins.head units}"
    else size ((bytes + 512) / 1024) (builtins.tail units);
in
lib.do [
  { after = io.queryClosure null [ new ]; }
  { before = askHost (lib.lists.optional (old != null) old); }
  ({ after, before }: { present = askHost (without after before); })
  ({ after, before, present }:
    let
      added = without after before;
      removed = without before after;
      missing = without after (before // present);
      copy = { paths = length missing; bytes = builtins.foldl' (sum: path: sum + after.${path}.size) 0 missing; };
    in
    lib.unit {
      details = { inherit added removed copy; };
      lines = map (path: "+ ${path}") added ++ map (path: "- ${path}") removed ++ [
        "${toString copy.paths} ${if copy.paths == 1 then "path" else "paths"} to copy, ${size copy.bytes [ "bytes" "KiB" "MiB" "GiB" ]}"
      ];
    })
]
