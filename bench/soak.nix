# Five ways to write a service's loop. usage: soak.nix NAME TURNS
{ args, lib }:
let
  turns = builtins.fromJSON (builtins.elemAt args 2);
  repeat = turn: n: lib.when (n < turns) (lib.bind (turn n) (_: repeat turn (n + 1)));
  from = n: { head = n; tail = from (n + 1); };
  fields = builtins.listToAttrs (builtins.genList (n: { name = "k${toString n}"; value = n; }) 30);

  loops = {
    # It names itself, so only its input can end it.
    self =
      let
        poll = lib.bind lib.io.readLine (line: lib.when (line == null) (lib.fail "no more"));
        forever = lib.do [ poll forever ];
      in
      lib.try forever;

    stream =
      let walk = items: lib.when (items.head < turns) (lib.bind (lib.unit items.tail) walk);
      in walk (from 0);

    state =
      let
        step = state: lib.when (state.rest.head < turns) (lib.do [
          lib.io.now
          (_: step (state // { rest = state.rest.tail; }))
        ]);
      in
      step ({ rest = from 0; } // fields);

    # A poller whose answers have new keys each time.
    names = repeat (n: lib.map builtins.fromJSON (lib.unit ''{ "job-${toString n}": true }'')) 0;

    fibers =
      let
        job = n: lib.bracket (lib.unit n) lib.unit (n: lib.when (builtins.bitAnd n 1 == 0) (lib.fail "even"));
      in
      repeat (n: lib.try (lib.parallel 2 [ (job n) (job 1) ])) 0;
  };
in
lib.do [ loops.${builtins.elemAt args 1} (lib.io.println "done") ]
