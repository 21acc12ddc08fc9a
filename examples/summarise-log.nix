#!/usr/bin/env nix-exec
# Counts the requests and the bytes of each status in a web server's log, of any size:
#
#     ./summarise-log.nix [access.log | access.log.gz]
{ args, lib }:
let
  inherit (lib) attrsets io lists strings;

  file = lists.last args;
  source =
    if builtins.length args == 1 then
      null
    else if strings.hasSuffix ".gz" file then
      { command = [ "gzip" "-dc" "--" file ]; }
    else
      file;

  count =
    totals: line:
    let
      found = builtins.match ''[^"]*"[^"]*" ([0-9]{3}) ([1-9][0-9]*)?.*'' line;
      status = if found == null then "unreadable" else builtins.elemAt found 0;
      size = if found == null then null else builtins.elemAt found 1;
      before = totals.${status} or { requests = 0; bytes = 0; };
      requests = before.requests + 1;
      bytes = before.bytes + (if size == null then 0 else builtins.fromJSON size);
    in
    lib.unit (totals // { ${status} = { inherit requests bytes; }; });

  row = status: it: "${status}: ${toString it.requests} requests, ${toString it.bytes} bytes";
in
lib.do [
  { totals = io.foldLines count { } source; }
  ({ totals }: io.print (strings.concatLines (attrsets.mapAttrsToList row totals)))
]
