with builtins;
{
  reading = [ (readFile ./tree/file.txt) (readDir ./tree) (map readFileType [ ./tree ./tree/file.txt ./tree/dangling ]) (hashFile "md5" ./tree/file.txt) ];
  existing = map pathExists [ ./tree ./tree/nothing ./tree/dangling ./tree/file.txt/below "${toString ./tree}/file.txt/" "${toString ./tree}/folder-link/." ];
  importing = [ (import ./tree/folder) (import ./tree/link.nix) (import ./tree/folder-link) (scopedImport { outside = 1; } ./tree/scoped.nix) ];
  finding = [ (findFile [ { prefix = "a"; path = ./tree; } ] "a/folder-link") (findFile [ { path = ./nothing; } { path = ./tree; } ] "file.txt") nixPath ];
  copying = [ "${./tree}" "${./tree/dangling}" (path { path = ./tree/folder-link; }) (path { path = ./tree/file.txt; name = "flat"; recursive = false; }) ];
  filtering = [ (filterSource (p: type: type != "symlink" && p != toString ./tree/file.txt) ./tree) (path { path = ./tree; filter = _: _: false; }) ];
  withHash = path { path = ./tree/file.txt; recursive = false; sha256 = hashFile "sha256" ./tree/file.txt; };
  texts = let a = toFile "a" "x"; in [ a (toFile "b" "see ${a} and ${./tree}") ];
  constants = [ nixVersion langVersion storeDir (getEnv "HOME") (getEnv "NO_SUCH_VARIABLE") (isInt currentTime) (isString currentSystem) (builtins.builtins ? map) __storeDir ];
  readMissing = readFile ./tree/nothing;
  readFolder = readFile ./tree;
  listFile = readDir ./tree/file.txt;
  importDangling = import ./tree/dangling;
  importUndefined = import ./tree/scoped.nix;
  copyMissing = "${./tree/nothing}";
  wrongHash = path { path = ./tree/file.txt; sha256 = hashString "sha256" ""; };
  unknownArgument = path { path = ./tree; nmae = "x"; };
  badName = toFile "a b" "";
  notInStore = storePath ./tree;
}
