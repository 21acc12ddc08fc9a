# The four commands. Each takes { hosts, stateFile, limit } and ends with status 1 if a host failed.
lib:
let
  inherit (builtins) all elemAt filter genList length;
  inherit (lib) io;

  on = import ./host.nix lib;
  openState = import ./state.nix lib;

  last = list: if list == [ ] then null else elemAt list (length list - 1);
  slice = from: to: list: genList (index: elemAt list (from + index)) (to - from);
  history = recorded: host: recorded.${host.name}.generations or [ ];
  describe = generation: "generation ${toString generation.number}";

  good = text: lib.unit { ok = true; inherit text; };
  bad = text: lib.unit { ok = false; inherit text; };
  catch = action: handle: lib.bind (lib.try action) (result:
    if result.success then lib.unit result.value else handle result.error.message);

  # Runs `undo` if `action` is cut short. A release cannot see how its use ended, hence the mark.
  onInterrupt = undo: action: io.withTempDir (folder:
    let finished = "${toString folder}/finished"; in
    lib.bracket (lib.unit null)
      (_: lib.bind (io.pathExists finished) (done: lib.when (!done) undo))
      (_: lib.bind action (result: lib.map (_: result) (io.writeFile finished ""))));

  # One host's failure must not cancel the others, so it becomes that host's outcome.
  each = limit: jobs: work: lib.parallel limit (map (job:
    lib.map (outcome: outcome // { inherit (job.host) name; }) (catch (work job) bad)
  ) jobs);

  show = lib.mapM (outcome: io.println "${outcome.name}: ${outcome.text}");
  finish = outcomes: lib.do [
    (show outcomes)
    (lib.when (!all (outcome: outcome.ok) outcomes) (io.exit 1))
  ];

  # Builds every configuration in one go, and works out what each host would become.
  prepare = recorded: hosts: lib.do [
    { paths = io.build (map (host: host.configuration) hosts); }
    { now = io.now; }
    ({ paths, now }: lib.unit (genList (index: rec {
      host = elemAt hosts index;
      generations = history recorded host;
      current = last generations;
      next = {
        number = current.number or 0 + 1;
        configuration = builtins.unsafeDiscardStringContext (elemAt paths index);
        time = builtins.floor now;
        inherit (host) activate check;
      };
      unchanged = current != null
        && all (key: current.${key} == next.${key}) [ "configuration" "activate" "check" ];
    }) (length hosts)))
  ];

  # Switches `host` to the last of `generations`. On failure or interruption it returns to `fallback`.
  transition = state: host: generations: fallback:
    let
      undo = (on host).switch fallback;
      attempt = lib.do [
        ((on host).switch (last generations))
        (state.record host.name generations)
        (good "now at ${describe (last generations)}")
      ];
      recover = problem:
        if fallback == null then
          bad "${problem}; there is no earlier generation to return to"
        else
          catch (lib.do [ undo (bad "${problem}; rolled back to ${describe fallback}") ])
            (worse: bad "${problem}; rolling back failed too: ${worse}");
    in
    onInterrupt (lib.when (fallback != null) (lib.try undo)) (catch attempt recover);

  recordedJobs = recorded: map (host: rec {
    inherit host;
    generations = history recorded host;
    current = last generations;
  });
in
{
  plan = { hosts, stateFile, limit }: lib.do [
    { recorded = (openState stateFile).read; }
    ({ recorded }: { jobs = prepare recorded hosts; })
    ({ jobs }: lib.bind (each limit jobs ({ current, next, unchanged, ... }:
      good (
        if unchanged then "up to date"
        else if current == null then "install ${next.configuration}"
        else "update ${current.configuration} -> ${next.configuration}"
      ))) finish)
  ];

  deploy = { hosts, stateFile, limit }:
    let
      state = openState stateFile;

      # A host that someone else has changed is brought back, even if the description is the same.
      upload = job: lib.bind (on job.host).running (running:
        if job.unchanged && running == job.current.configuration then
          lib.unit { ok = true; job = job // { done = true; }; }
        else
          lib.map (_: { ok = true; inherit job; }) ((on job.host).upload job.next));

      activate = { host, generations, current, next, done ? false, ... }:
        let
          everything = generations ++ [ next ];
          excess = if length everything > host.keep then length everything - host.keep else 0;
        in
        if done then
          good "up to date"
        else
          lib.bind (transition state host (slice excess (length everything) everything) current)
            (outcome: lib.map (_: outcome)
              (lib.when outcome.ok (lib.try ((on host).forget (slice 0 excess everything)))));
    in
    lib.bind (state.change (recorded: lib.do [
      { jobs = prepare recorded hosts; }
      ({ jobs }: { uploads = each limit jobs upload; })
      ({ uploads }:
        let failed = filter (outcome: !outcome.ok) uploads; in
        if failed == [ ] then
          each limit (map (outcome: outcome.job) uploads) activate
        else
          lib.do [ (io.eprintln "error: not every copy succeeded, so nothing was activated") (lib.unit failed) ])
    ])) finish;

  status = { hosts, stateFile, limit }:
    let
      inspect = { host, current, ... }: lib.bind (on host).running (running:
        if running != current.configuration or null then
          bad "runs ${if running == null then "nothing" else running}, which is not what ${stateFile} records"
        else if current == null then
          good "not deployed"
        else
          let at = "${describe current}, ${current.configuration}"; in
          catch (lib.do [ ((on host).check current) (good "${at}, healthy") ])
            (problem: bad "${at}, ${problem}"));
    in
    lib.bind (openState stateFile).read (recorded:
      lib.bind (each limit (recordedJobs recorded hosts) inspect) finish);

  rollback = { hosts, stateFile, limit }:
    let
      state = openState stateFile;
      back = { host, generations, current }:
        if length generations < 2 then
          bad "there is no earlier generation to return to"
        else
          lib.bind (transition state host (slice 0 (length generations - 1) generations) current)
            (outcome: lib.map (_: outcome) (lib.when outcome.ok (lib.try ((on host).forget [ current ]))));
    in
    lib.bind (state.change (recorded: each limit (recordedJobs recorded hosts) back)) finish;
}
