# In which order hosts are switched.
lib:
let
  inherit (builtins) any concatMap filter genList head length partition tail;
  inherit (lib.lists) drop sublist take;
in
rec {
  # Lists of jobs, each of which comes `after` none in its own list or a later one.
  stages = jobs:
    let
      pending = builtins.groupBy (job: job.name) jobs;
      parts = partition (job: !any (name: pending ? ${name}) job.host.after or [ ]) jobs;
    in
    if jobs == [ ] then lib.unit [ ]
    else if parts.right == [ ] then lib.fail "'after' goes in a circle, which holds up: ${toString (builtins.attrNames pending)}"
    else lib.map (rest: [ parts.right ] ++ rest) (stages parts.wrong);

  # Cuts stages into batches of at most `batch` hosts, after one of `canary` hosts.
  batches = { batch, canary, ... }: stages:
    let
      full = filter (stage: stage != [ ]);
      first = head (full stages);
      canaries = if canary != null then canary else if batch != null then 1 else 0;
      cut = stage:
        if batch == null then [ stage ]
        else genList (index: sublist (index * batch) batch stage) ((length stage + batch - 1) / batch);
    in
    if full stages == [ ] then [ ]
    else full ([ (take canaries first) ] ++ concatMap cut ([ (drop canaries first) ] ++ tail (full stages)));
}
