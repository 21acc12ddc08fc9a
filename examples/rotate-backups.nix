#!/usr/bin/env nix-exec
# Copies each file to FOLDER/NAME.TIME if it has changed, and removes its oldest copies:
#
#     ./rotate-backups.nix --into backups --keep 3 *.db
{ args, lib }:
let
  inherit (lib) io lists strings;

  backUp =
    { into, keep }:
    file:
    let
      name = baseNameOf file;
      isCopy = entry: builtins.match "${strings.escapeRegex name}\\.[0-9]{8}T[0-9]{6}Z" entry != null;
      copyTo = copy: lib.do [ (io.copy file copy) (io.chmod "400" copy) (io.println copy) ];
    in
    lib.do [
      { status = io.stat file; }
      ({ status }: lib.when (status.type or null != "regular") (lib.fail "${file} is not a file"))
      ({ status }: { copy = lib.unit "${into}/${name}.${lib.time.format "%Y%m%dT%H%M%SZ" status.mtime}"; })
      ({ copy }: { exists = io.pathExists copy; })
      ({ copy, exists }: lib.when (!exists) (copyTo copy))
      # Names come in order, so the oldest are first.
      { copies = lib.map (all: builtins.filter isCopy (builtins.attrNames all)) (io.readDir into); }
      ({ copies }: lib.mapM (old: io.remove "${into}/${old}") (lists.dropEnd keep copies))
    ];
in
lib.cli {
  name = "rotate-backups";
  options.into = { type = "string"; about = "The folder for the copies"; };
  options.keep = { type = "int"; default = 7; about = "How many copies of each file to keep"; };
  run =
    { options, arguments }:
    lib.do [
      (lib.when (options.keep < 1) (lib.fail "--keep must be 1 or more"))
      (io.mkdir options.into)
      (io.withLock "${options.into}/.lock" (lib.mapM (backUp options) arguments))
    ];
} args
