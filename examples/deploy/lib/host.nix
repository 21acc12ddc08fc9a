# What can be done to one host: the deployer's half of host.sh.
lib:
let
  inherit (builtins) concatStringsSep elem toJSON;
  inherit (lib) io;
  inherit (lib.lists) init last optional;
  inherit (lib.strings) escapeShellArg escapeShellArgs lines;

  layout = 2;
  functions = builtins.readFile ./host.sh;

  # Runs `undo` if `use` is cancelled. A release cannot see how its use ended, hence the mark. The
  # folder's random name also tells this switch from any other deployer's.
  unlessFinished = undo: use: io.withTempDir (folder:
    let id = builtins.substring 0 16 (builtins.hashString "sha256" folder); in
    lib.bracket (lib.unit null)
      (_: lib.bind (io.pathExists "${folder}/finished") (done: lib.when (!done) (undo id)))
      (_: lib.bind (use id) (result: lib.map (_: result) (io.writeFile "${folder}/finished" ""))));

  unknown = why: { state = "unknown"; text = "${why}; `status` tells where the host stands"; };

  readOutcome = printed:
    let all = lines printed; in
    if all != [ ] && elem (last all) [ "ready" "switched" "rolled-back" "unfinished" "unknown" ] then
      { state = last all; text = concatStringsSep "\n" (init all); }
    else
      unknown (concatStringsSep "\n" (all ++ [ "the host's watcher has died" ]));
in
host:
let
  connection = import ./connection.nix lib host;

  # Runs `calls`, each a list of words, after host.sh. All text reaches the shell through here, quoted.
  call = how: variables: calls:
    let
      all = { inherit layout; inherit (host) root timeout; host = host.name; links = host.root + host.links; id = ""; } // variables;
      program = lib.strings.concatMapAttrsStringSep "" (name: value: "${name}=${escapeShellArg value}\n") all + functions;
    in
    connection.run how (concatStringsSep "\n"
      ([ "program=${escapeShellArg program}" ''eval "$program"'' ] ++ map escapeShellArgs calls));

  secretCalls = name: map (it: [ name it.path it.owner it.group it.mode it.contents ]);
  keep = generation: [ "keep" generation.number generation.configuration (toJSON (removeAttrs generation [ "guessed" ])) ];

  # Takes the lock, and moves to the host what only the first release's state file knew.
  take = standing: [ [ "lock" standing.state ] ]
    ++ map keep standing.unrecorded
    ++ optional (standing.state == "") [ "set_state" (standing.current.number or 0) ];

  # The watcher bounds each command itself. This is only for one that has been stopped.
  longestSwitch = 2 * (1 + host.checkAttempts) * (host.timeout + 3) + host.confirmTimeout;
  ask = doing: variables: calls:
    lib.map readOutcome (call { inherit doing; fresh = true; seconds = longestSwitch; } variables calls);

  # Runs `first`, and then `again` for as long as the connection is lost, until the host must have
  # given up too. A refusal is not a loss: ssh ends with 255, and a killed shell with more than 128.
  persist = deadline: first: again: lib.do [
    { result = lib.try first; }
    { now = io.now; }
    ({ result, now }:
      let limit = if deadline == null then now + host.timeout + host.confirmTimeout else deadline; in
      if result.success then lib.unit result.value
      else if result.error.status or 255 < 128 then lib.unit { state = "failed"; text = result.error.message; }
      else if now > limit then lib.unit (unknown "${result.error.message}; a switch that is not confirmed is rolled back")
      else lib.bind (io.sleep 0.5) (_: persist limit again again))
  ];
in
{
  inherit (connection) store;

  # Its secrets, each with its `contents` in base 64.
  readSecrets = lib.mapM (secret:
    let encode = [ "base64" "-w0" ]; in
    lib.map (contents: secret // { inherit contents; }) (io.output (
      if secret.file != null then { argv = encode; stdin.file = secret.file; }
      else { pipe = [ secret.command encode ]; }))
  ) host.secrets;

  # Changes nothing on the host.
  inspect = remembered: secrets: lib.bind
    (call { doing = "reaching the host"; } { } ([ [ "inspect" ] ] ++ secretCalls "compare_secret" secrets))
    (printed: import ./standing.nix lib { inherit host layout remembered; } (lines printed));

  # What is wrong with it, or "".
  check = generation: lib.map lib.strings.trim
    (call { doing = "reaching the host"; seconds = host.timeout + 10; } { }
      [ [ "check_health" generation.configuration generation.check ] ]);

  upload = path: lib.do [
    (call { doing = "adding a root"; } { } [ [ "protect" path ] ])
    (io.copyClosure connection.store path)
  ];

  takeOver = standing: lib.when (standing.state == "" || standing.unrecorded != [ ])
    (call { doing = "taking over the generations"; } { } (take standing));

  # Has the host switch to `generation`, and yields { state, text }. `step` reports progress.
  switch = { standing, generation, secrets, oldest, step }:
    let
      old = standing.current;
      plan = id: {
        inherit id oldest;
        attempts = host.checkAttempts;
        confirm_timeout = host.confirmTimeout;
        from = old.number or 0;
        old = old.configuration or "";
        old_activate = old.activate or "";
        old_check = old.check or "";
        to = generation.number;
        new = generation.configuration;
        new_activate = generation.activate;
        new_check = generation.check;
      };
      begin = id: ask "switching" (plan id)
        (take standing ++ [ (keep generation) ] ++ secretCalls "stage_secret" secrets ++ [ [ "begin" ] ]);
      follow = id: ask "reconnecting" { inherit id; } [ [ "await_trial" ] ];
      tell = word: id: ask "reconnecting" { inherit id; } [ [ "tell" word ] ];

      abort = id: lib.bind (lib.try (tell "abort" id)) (result:
        io.eprintln "${host.name}: ${(result.value or (unknown "interrupted; ${result.error.message}")).text}");
    in
    unlessFinished abort (id: lib.bind (persist null (begin id) (follow id)) (trial:
      if trial.state != "ready" then lib.unit trial
      else lib.do [ (step "confirming") (persist null (tell "confirm" id) (tell "confirm" id)) ]));
}
