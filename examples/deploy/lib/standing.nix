# Where a host stands, from the lines that `inspect` in host.sh prints.
#
# The first release left only links on a host, and kept each generation's shell code in a state
# file. `remembered` is that file's list for this host.
lib: { host, layout, remembered }: lines:
let
  inherit (builtins) elemAt filter fromJSON head length match;
  inherit (lib.lists) concatMap findFirst last optional sortOn;

  lastOr = default: list: if list == [ ] then default else last list;
  facts = pattern: concatMap (line: let found = match pattern line; in optional (found != null) found) lines;
  fact = pattern: lastOr [ null ] (facts pattern);

  state = toString (fact "state (.*)");
  words = lib.strings.words state;
  running = head (fact "link current (.*)");

  # A link with no record beside it is the first release's. Without its state file, the network's
  # shell code is the best guess.
  adopt = found:
    let link = { number = fromJSON (head found); configuration = last found; }; in
    findFirst (it: builtins.intersectAttrs link it == link)
      (link // { inherit (host) activate check; guessed = true; })
      remembered;
  adopted = map adopt (facts "link ([1-9][0-9]*) (.*)");
  known = sortOn (it: it.number) (adopted ++ map (found: fromJSON (head found)) (facts "record (.*)"));

  # Its `current` names a configuration, which several generations may have, and failed ones too.
  candidates = filter (it: it.configuration == running) known;
  likeliest = lastOr (lastOr { number = 0; } known) candidates;
  inherited = findFirst (it: it == lastOr null remembered) likeliest candidates;

  number = if state != "" then fromJSON (elemAt words 1) else if running == null then 0 else inherited.number;
  generations = filter (it: it.number <= number) known;
  current = lastOr null generations;
in
if state != "" && head words != toString layout then
  lib.fail "its generations are in layout ${head words}, and this deployer knows only ${toString layout}"
else if state != "" && match "[0-9]+( (0|[1-9][0-9]*)){1,2}" state == null then
  lib.fail "${host.links}/state is damaged: it holds '${state}'"
else
  lib.unit rec {
    # `generations` has the oldest first, and ends in `current`, which may be null.
    inherit state generations current running;
    # The generation to which a switch was begun and not finished, or null.
    target = if length words == 3 then fromJSON (last words) else null;
    isWhole = target == null && running == current.configuration or null;
    isBusy = facts "busy" != [ ];
    hasStore = facts "store" != [ ];
    staleSecrets = map head (facts "secret (.*)");
    # What only the state file knows, and the host should.
    unrecorded = filter (it: it.number <= number && !it ? guessed) adopted;
  }
