# The `lib` of nix-exec, for evaluators that do not hand it to you.
#
# Under nix-exec this is the native one. Under Nix it needs the option
# `allow-unsafe-native-code-during-evaluation`: the monad is then the plain Nix below, and each
# effect is sent through `builtins.exec` to the nix-exec that this file came with.
let
  inherit (builtins) attrNames concatStringsSep elemAt foldl' genList genericClosure;
  inherit (builtins) intersectAttrs isAttrs isFunction length listToAttrs seq toJSON typeOf;

  # nix-exec defines this variable, and a variable wins over `with`.
  native = with { __nixExecLib = null; }; __nixExecLib;

  complain = message: "unsafe-lib.nix: ${message}";
  cannotCross =
    what: complain "${what} cannot cross between Nix and nix-exec; run the script with nix-exec";
  forNames = names: f: listToAttrs (map (name: { inherit name; value = f name; }) names);
  range = genList (index: index);

  ## Crossing to nix-exec and back

  # A value as Nix source. Text becomes a literal in which nothing is left to interpret.
  encode =
    value:
    {
      null = "null";
      bool = toJSON value;
      int = "(builtins.fromJSON ${quote (toJSON value)})";
      float = "(1.0 * builtins.fromJSON ${quote (toJSON value)})";
      path = "(/. + ${quote (toString value)})";
      string =
        if builtins.hasContext value then
          "(builtins.appendContext ${quote value} ${encode (builtins.getContext value)})"
        else
          quote value;
      list = "[ ${concatStringsSep " " (map encode value)} ]";
      set =
        if isIO value then
          throw (cannotCross "an IO value given to an effect or a plugin")
        else if value.type or null == "derivation" then
          encodeSet (intersectAttrs derivationFields value)
        else if value ? __toString then
          encode (toString value)
        else
          encodeSet value;
    }
    .${typeOf value} or (throw (cannotCross "a function given to an effect or a plugin"));

  quote = text: ''"${escape text}"'';
  escape = builtins.replaceStrings [ "\\" "\"" "$" "\r" ] [ "\\\\" "\\\"" "\\$" "\\r" ];
  encodeSet =
    set: "{ ${toString (map (name: "${quote name} = ${encode set.${name}};") (attrNames set))} }";
  derivationFields = forNames [ "type" "name" "outputName" "outPath" "drvPath" ] (_: null);

  # The number is the version of this protocol.
  bridge = arguments: exec ([ binary "--bridge" "1" ] ++ arguments);
  binary = if builtins.pathExists beside then toString beside else "nix-exec";
  beside = ../../bin/nix-exec;
  exec =
    builtins.exec or (abort (
      complain "effects need '--option allow-unsafe-native-code-during-evaluation true'"
    ));

  # Has nix-exec run the IO value whose source is `request`. The system limits an argument to
  # 128 KiB, so all but the last piece of a long request are staged first.
  send =
    request:
    let
      size = 96 * 1024;
      piece = index: builtins.substring (index * size) size request;
      staged = builtins.stringLength request / size;
      token = foldl' (token: index: bridge [ "stage" token (piece index) ]) "" (range staged);
    in
    bridge [ "run" token (piece staged) ];

  ## IO values. Their fields are lazy, so arguments are evaluated when they are run.

  node = operation: fields: fields // { inherit operation; type = "nix-exec-io"; };
  isIO = value: isAttrs value && value.type or null == "nix-exec-io";

  unit = value: node "unit" { inherit value; };
  bind = first: next: node "bind" { inherit first next; };
  fmap = f: m: bind m (x: let y = f x; in seq y (unit y));
  bracket = acquire: release: use: node "bracket" { inherit acquire release use; };
  fatal = message: node "fatal" { inherit message; };
  remote = source: node "remote" { inherit source; };
  effect = name: arguments: remote "lib.${name} ${toString (map encode arguments)}";

  foldM =
    f: start: list:
    let
      from =
        index: total:
        if index == length list then
          unit total
        else
          bind (f total (elemAt list index)) (from (index + 1));
    in
    bind (unit start) (from 0);

  # The results are chained as they come and unrolled at the end, since `++` would be quadratic.
  mapM =
    f: list:
    let
      link = rest: x: seq rest.key (bind (f x) (value: unit { inherit value rest; key = rest.key + 1; }));
      unroll =
        end:
        let
          links = genericClosure {
            startSet = [ end ];
            operator = link: if link.key == 0 then [ ] else [ link.rest ];
          };
        in
        genList (index: (elemAt links (end.key - index - 1)).value) end.key;
    in
    fmap unroll (foldM link { key = 0; } list);

  # Only `toXML` tells `{ a }:` from `{ a, ... }:`, and `{ }:` from `names:`.
  takesOnlyItsFormals = f: builtins.match ".*<attrspat( name=[^>]*)?>.*" (builtins.toXML f) != null;

  doStep =
    { names, number, ... }:
    given:
    let
      step =
        if isFunction given && takesOnlyItsFormals given then
          given (intersectAttrs (builtins.functionArgs given) names)
        else if isFunction given || given ? __functor then
          given names
        else
          given;
      name = builtins.head (attrNames step);
      next = names: value: seq number (unit { inherit names value; number = number + 1; });
    in
    if isIO step then
      bind step (next names)
    else if isAttrs step && length (attrNames step) == 1 then
      bind step.${name} (value: next (names // { ${name} = value; }) value)
    else
      fatal (complain "step ${toString number} of 'do' must give an IO value or a set that binds one name");

  ## Running them
  #
  # Nix has no tail calls, so this is a machine with its own stack. A state holds either an `io` to
  # start or an `outcome` to hand to the top frame. An outcome is one of
  #
  #   { value }     success
  #   { error }     a failure that `try` catches, with the `thrown` expression if it came from one
  #   { expired }   the deadline of an enclosing `timeout` has passed
  #   { fatal }     the end of the program, once every `release` has run
  #
  # A frame is a function from an outcome and the stack below it to the next state. A stack also
  # says whether it is `guarded` by a frame that acts on failures, and which `deadline` is nearest,
  # in milliseconds of Unix time.

  push = stack: changes: frame: stack // changes // { inherit frame; below = stack; };
  start = stack: io: seq stack { inherit stack io; };
  finish = stack: outcome: seq stack (seq outcome { inherit stack outcome; });
  onValue =
    next: outcome: stack:
    if outcome ? value then next outcome.value stack else finish stack outcome;

  # Catching a `throw` loses its message, so it is caught only if a frame needs to know of it.
  guard =
    stack: expression: next:
    if !stack.guarded || (builtins.tryEval expression).success then
      next
    else
      finish stack {
        error.kind = "throw";
        error.message = "a 'throw' or an 'assert' failed; Nix does not tell which, or why";
        thrown = expression;
      };

  operations = {
    unit = stack: io: finish stack { inherit (io) value; };

    fatal = stack: io: finish stack { fatal = io.message; };

    bind =
      stack: io:
      start (push stack { } (onValue (value: stack: start stack (io.next value)))) io.first;

    fail =
      stack: io:
      guard stack io.error.message (finish stack { inherit (io) error; });

    # `builtins.exec` builds the derivations that its arguments mention, but such a build can be
    # neither caught nor stopped. Where that matters, they are left for nix-exec to build.
    remote =
      { guarded, deadline, ... }@stack:
      io:
      let
        tried = "lib.try (${io.source})";
        timed = ''
          lib.bind lib.io.now (now:
            let left = ${toString deadline} / 1000.0 - now; expired = ${toString deadline}; in
            if left <= 0 then lib.unit { inherit expired; }
            else lib.map (timed: timed.value or { inherit expired; }) (lib.try (lib.timeout left (${tried}))))
        '';
        request = if deadline != null then inert timed else if guarded then inert tried else tried;
      in
      guard stack io.source (finish stack (send request));

    try =
      stack: io:
      let
        convert =
          outcome:
          if outcome ? value then
            { value = { success = true; inherit (outcome) value; }; }
          else if outcome ? error then
            { value = { success = false; inherit (outcome) error; }; }
          else
            outcome;
      in
      start (push stack { guarded = true; } (outcome: stack: finish stack (convert outcome))) io.body;

    # No deadline interrupts `release`. If both it and `use` fail, the failure of `use` goes on.
    bracket =
      stack: io:
      let
        acquired =
          resource: stack: start (push stack { guarded = true; } (used resource)) (io.use resource);
        used =
          resource: outcome: stack:
          start (push stack { deadline = null; } (released outcome)) (io.release resource);
        released =
          outcome: own: stack:
          finish stack (
            if own ? value then
              outcome
            else if outcome ? value then
              own
            else
              builtins.trace (complain "'release' failed: ${own.fatal or own.error.message}") outcome
          );
      in
      start (push stack { } (onValue acquired)) io.acquire;

    timeout =
      stack: io:
      let
        isNearest = stack.deadline == null || io.deadline < stack.deadline;
        error.kind = "timeout";
        error.message = "timed out after ${toJSON io.seconds} s";
        frame =
          outcome: stack:
          finish stack (if outcome.expired or null == io.deadline then { inherit error; } else outcome);
      in
      start (if isNearest then push stack { inherit (io) deadline; } frame else stack) io.body;
  };

  step =
    { stack, ... }@state:
    if state ? io then
      guard stack state.io (
        if isIO state.io then
          operations.${state.io.operation} stack state.io
        else
          finish stack { fatal = complain "expected an IO value but found: ${typeOf state.io}"; }
      )
    else if stack ? frame then
      stack.frame state.outcome stack.below
    else
      state;

  # `genericClosure` is the one loop without a set length. It keeps every element, so an element
  # is many steps.
  perform =
    io:
    let
      batch = range 200;
      states = genericClosure {
        startSet = [ { key = 0; state = start { guarded = false; deadline = null; } io; } ];
        operator =
          { key, state }:
          if state ? io || state.stack ? frame then
            [ { key = key + 1; state = foldl' (state: _: step state) state batch; } ]
          else
            [ ];
      };
      inherit ((elemAt states (length states - 1)).state) outcome;
    in
    if outcome ? fatal then
      abort outcome.fatal
    else
      outcome.value or (seq outcome.thrown or null (throw outcome.error.message));

  ## The library

  # Text whose derivations Nix is not to build.
  inert = x: if builtins.isString x || isAttrs x then builtins.unsafeDiscardStringContext x else x;

  # Each effect of `lib.io`: how many arguments it takes, and how it crosses.
  effects = bridge [ "effects" ];

  function =
    name:
    { arity, crossing }:
    let
      request =
        {
          Plain = effect "io.${name}";
          Inert = arguments: effect "io.${name}" (map inert arguments);
          Never = _: fatal (cannotCross "'${name}'");
          Holding = _: fatal (cannotCross "'${name}', since each effect is a process that holds nothing afterwards,");
        }
        .${crossing};
      taking = taken: if length taken == arity then request taken else next: taking (taken ++ [ next ]);
    in
    taking [ ];

  # All the lines are read first. They come last first, and then a `null`.
  foldLines =
    f: start: source:
    let
      read = remote ''
        lib.map (last: map (link: link.line) (builtins.genericClosure { startSet = [ last ]; operator = link: [ link.rest or link ]; }))
          (lib.io.foldLines (rest: line: lib.unit { inherit rest line; key = rest.key + 1; }) { key = 0; line = null; } ${encode source})
      '';
      inOrder = lines: genList (index: elemAt lines (length lines - index - 2)) (length lines - 1);
      settle =
        levels: value:
        let
          parts = if isAttrs value then builtins.attrValues value else if builtins.isList value then value else [ ];
          settled = foldl' (_: settle (levels - 1)) null parts;
        in
        if levels == 0 || value.type or null == "derivation" then value else seq settled value;
    in
    bind read (lines: foldM (total: line: fmap (settle 4) (f total line)) start (inOrder lines));

  io =
    builtins.mapAttrs function effects
    // {
      showDerivation = x: effect "io.showDerivation" [ x.drvPath or x ];
      # The new name keeps the folder from being removed when the first effect ends.
      withTempDir = bracket (remote ''
        lib.io.withTempDir (new: lib.map (_: new + "-kept") (lib.io.rename new (new + "-kept")))
      '') io.removeTree;
      inherit foldLines;
      exit = status: fatal (cannotCross "'exit ${toString status}'");
    };

  # The parts that are Nix code anyway. A copy of this file elsewhere has to ask where they are.
  helpers = forNames [ "attrsets" "cli" "lists" "retry" "strings" "time" ] (
    name: import (helpersFolder + "/${name}.nix") portable
  );
  helpersFolder =
    if builtins.pathExists beside && builtins.pathExists ./lib/cli.nix then
      ./lib
    else
      portable.configuration.datadir + "/nix/lib";

  portable = helpers // {
    inherit unit bind mapM foldM bracket io;
    map = fmap;
    join = m: bind m (inner: inner);
    sequence = mapM (m: m);
    when = condition: m: bind (unit null) (_: if condition then m else unit null);
    do = steps: bind (foldM doStep { names = { }; number = 1; value = null; } steps) (end: unit end.value);
    fail =
      reason:
      node "fail" {
        error = if reason ? kind && reason ? message then reason else { kind = "fail"; message = toString reason; };
      };
    # Effects by themselves can race within one nix-exec.
    race =
      ios:
      bind (unit null) (
        _:
        if builtins.all (io: io.operation or null == "remote") ios then
          remote "lib.race [ ${toString (map (io: "(${io.source})") ios)} ]"
        else
          fatal (cannotCross "a 'race' of anything but single effects, since Nix does one thing at a time,")
      );
    parse = forNames [ "json" "toml" "int" "float" ] (name: text: effect "parse.${name}" [ (inert text) ]);
    try = body: node "try" { inherit body; };
    timeout =
      seconds: body:
      bind (remote "lib.map (now: builtins.ceil ((now + ${encode seconds}) * 1000)) lib.io.now") (
        deadline: node "timeout" { inherit seconds body deadline; }
      );
    # One at a time is within every limit.
    parallel = _: portable.sequence;
    dlopen = filename: symbol: arguments: effect "dlopen" [ filename symbol arguments ];
    configuration = perform (remote "lib.unit lib.configuration");
    builtins = {
      unsafe-perform-io = perform;
      fetchgit = arguments: effect "builtins.fetchgit" [ arguments ];
      reexec = _: fatal (cannotCross "'reexec'");
    };
  };
in
if native != null then native else portable
