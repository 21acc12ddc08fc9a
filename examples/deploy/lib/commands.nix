# The four commands. Each takes the selected hosts through a few steps; jobs.nix says how.
lib: options: selectors:
let
  inherit (builtins) any concatLists concatStringsSep filter;
  inherit (lib) io;
  inherit (lib.lists) last;
  inherit (import ./jobs.nix lib options) each end hasEnded isGood report skip step;

  load = import ./load.nix lib options selectors;
  on = import ./host.nix lib;
  order = import ./order.nix lib;

  # Runs each of `steps` on what the one before yielded.
  through = start: steps: builtins.foldl' lib.bind start steps;
  describe = generation: "generation ${toString generation.number}";
  named = generation: { generation = generation.number or null; configuration = generation.configuration or null; };

  # In one go, so that what hosts share is built once. Adds the `path` of each configuration.
  build = jobs:
    let parts = builtins.partition hasEnded jobs; in
    lib.map (paths: parts.right ++ lib.lists.zipListsWith (job: path: job // { inherit path; }) parts.wrong paths)
      (io.build (map (job: job.host.configuration) parts.wrong));

  readSecrets = each ({ host, ... }: lib.map (secrets: { inherit secrets; }) (on host).readSecrets);

  inspect = each ({ name, host, remembered, secrets ? [ ], ... }: lib.do [
    (step name "inspecting")
    { standing = (on host).inspect remembered secrets; }
    ({ standing }: lib.unit ({ inherit standing; } // lib.attrsets.optionalAttrs standing.isBusy {
      state = "busy";
      text = "a deployment is switching it now";
    }))
  ]);

  # Adds the `generation` that the network describes, which is the current one if nothing differs.
  decide = each ({ host, standing, path, ... }: lib.map (now:
    let
      inherit (standing) current;
      wanted = { configuration = builtins.unsafeDiscardStringContext path; inherit (host) activate check; };
      isSame = current != null && builtins.intersectAttrs wanted current == wanted;
    in
    {
      generation = if isSame then current else wanted // { number = current.number or 0 + 1; time = builtins.floor now; };
      isUnchanged = isSame && standing.isWhole && !current ? guessed && standing.staleSecrets == [ ];
    }) io.now);

  checkOrder = jobs: lib.map (_: jobs) (order.stages jobs);
  prepare = through (load { withConfiguration = true; }) [ checkOrder build readSecrets inspect decide ];
  unchanged = generation: { state = "unchanged"; text = "up to date"; details = named generation; };

  switch = oldest: each ({ name, host, standing, generation, secrets ? [ ], ... }: lib.do [
    (step name "activating")
    { outcome = (on host).switch { inherit standing generation secrets; oldest = oldest host generation; step = step name; }; }
    ({ outcome }: step name outcome.state)
    ({ outcome }: lib.unit (outcome // {
      details = named { switched = generation; rolled-back = standing.current; }.${outcome.state} or null;
    }))
  ]);

  # Runs `work` on one batch after another, until one has a failure.
  rollOut = arrange: work: jobs: lib.bind (order.stages jobs) (stages:
    let
      batches = order.batches options (arrange (map (filter (job: !hasEnded job)) stages));
      next = { done, failed }: batch: lib.map
        (ended: { done = [ ended ] ++ done; failed = if failed != [ ] then failed else filter (job: !isGood job) ended; })
        (if failed == [ ] then work batch else lib.unit (skip "${(builtins.head failed).name} failed" batch));
    in
    lib.map (result: concatLists result.done) (lib.foldM next { done = [ (filter hasEnded jobs) ]; failed = [ ]; } batches));

  # Runs `work` only if no job `stops` it.
  unless = stops: why: work: jobs:
    if !any stops jobs then work jobs
    else lib.do [ (io.eprintln "error: nothing was activated, since ${why}") (lib.unit (skip "not every host was ready" jobs)) ];
  allGood = unless (job: !isGood job) "not every host was ready";
in
{
  plan = through prepare [
    (each ({ host, standing, generation, isUnchanged, path, ... }:
      let
        old = standing.current.configuration or null;
        summary =
          if old == null then "install ${generation.configuration}"
          else if generation == standing.current then "activate ${describe generation} again"
          else "update ${old} -> ${generation.configuration}";
        # To ask a folder's store would make it.
        store = if standing.hasStore then (on host).store else null;
      in
      if isUnchanged then lib.unit (unchanged generation)
      else lib.map ({ lines, details }: {
        state = "planned";
        text = concatStringsSep "\n" ([ summary ] ++ lines ++ map (path: "write the secret ${path}") standing.staleSecrets);
        details = named generation // details // { secrets = standing.staleSecrets; };
      }) (import ./changes.nix lib { inherit store old; new = path; })))
    report
  ];

  deploy =
    let
      upload = each ({ name, host, standing, generation, isUnchanged, path, ... }:
        if isUnchanged then lib.map (_: unchanged generation) ((on host).takeOver standing)
        else lib.do [ (step name "copying") ((on host).upload path) (lib.unit { }) ]);
      activate = rollOut (stages: stages) (switch (host: generation: generation.number - host.keep + 1));
    in
    through prepare [ (allGood (jobs: lib.bind (upload jobs) (allGood activate))) report ];

  rollback =
    let
      # From a switch that went forward and was not finished, the way back is to where it began.
      choose = each ({ standing, ... }:
        let
          goesBack = standing.isWhole || standing.target != null && standing.target < standing.current.number or 0;
          left = lib.lists.dropEnd (if goesBack then 1 else 0) standing.generations;
        in
        if left == [ ] then end "failed" "there is no earlier generation to return to"
        else lib.unit { generation = last left; });
      activate = rollOut lib.lists.reverseList (switch (_: _: 0));
    in
    through (load { withConfiguration = false; }) [
      inspect
      choose
      (unless (job: job.state or null == "busy") "a host is busy; try again when no other deployment is running" activate)
      report
    ];

  status = through (load { withConfiguration = false; }) [
    inspect
    (each ({ name, host, standing, ... }:
      let
        inherit (standing) current target running;
        at = "${describe current}, ${current.configuration}";
        from = if current == null then "" else " from ${describe current}";
      in
      lib.map (outcome: outcome // { details = named current // { inherit target; }; }) (
        if target != null then end "unfinished" "the switch${from} to generation ${toString target} is unfinished"
        else if !standing.isWhole then end "changed" "runs ${if running == null then "nothing" else running}, which is not what it records"
        else if current == null then end "absent" "not deployed"
        else lib.bind (lib.do [ (step name "checking") ((on host).check current) ]) (problem:
          if problem == "" then end "healthy" "${at}, healthy" else end "unhealthy" "${at}, ${problem}"))))
    report
  ];
}
