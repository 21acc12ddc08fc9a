#!/usr/bin/env nix-exec
# A deployer: see README.md. This file reads the command line; lib/commands.nix does the work.
{ args, lib }:
let
  optional = type: about: { inherit type about; default = null; };

  refuse = problem: lib.do [
    (lib.io.eprintln "deploy: ${problem}\nusage: deploy [OPTIONS] plan|deploy|status|rollback [HOST|@TAG...]")
    (lib.io.exit 2)
  ];

  # What we refuse is the user's to mend, so the place in our own code would not help.
  plainly = action: lib.bind (lib.try action) (result: lib.when (!result.success) (
    if result.error.kind != "fail" then lib.fail result.error
    else lib.do [ (lib.io.eprintln "error: ${result.error.message}") (lib.io.exit 1) ]));
in
lib.cli {
  name = "deploy";
  about = ''
    Brings hosts to the configurations that a network describes. The first argument is a command:

      plan      say what would be added, removed and copied
      deploy    build, copy, activate, check and confirm
      status    ask each host what it runs, and whether it is healthy
      rollback  return each host to its generation before

    The others select hosts by name or by @TAG; none selects all.'';

  options = {
    network = optional "string" "The network's file (default: network.nix)";
    flake = optional "string" "REFERENCE[#NAME]: the network is that flake's networks.NAME";
    state = optional "string" "An earlier release's state file (default: NAME.state.json beside the network)";
    parallel = { type = "int"; default = 8; about = "How many hosts to work on at once"; };
    batch = optional "int" "Switch so many hosts at a time, and stop at a failure";
    canary = optional "int" "Switch so many hosts before any other (default: 1 with --batch)";
    json = { type = "flag"; about = "Print the results as JSON"; };
  };

  run = { options, arguments }:
    let
      command = builtins.head arguments;
      commands = import ./lib/commands.nix lib options (builtins.tail arguments);
      isBelow = least: value: value != null && value < least;
    in
    if arguments == [ ] then refuse "no command given"
    else if !commands ? ${command} then refuse "unknown command ${command}"
    else if isBelow 1 options.parallel || isBelow 1 options.batch then refuse "--parallel and --batch need a positive number"
    else if isBelow 0 options.canary then refuse "--canary needs a number of hosts"
    else if options.network != null && options.flake != null then refuse "give --network or --flake, not both"
    else plainly commands.${command};
} args
