#!/usr/bin/env nix-exec
# A small deployer: see README.md. This file reads the command line; lib/commands.nix does the work.
{ args, lib }:
let
  inherit (builtins) head tail elemAt length match;
  inherit (lib) io;

  usage = ''
    usage: deploy [OPTIONS] plan|deploy|status|rollback [HOST...]

      --network FILE   the network description (default: network.nix)
      --state FILE     where generations are recorded (default: NAME.state.json beside it)
      --parallel N     how many hosts to work on at once (default: 8)
  '';

  badUsage = problem: lib.do [
    (io.eprintln "error: ${problem}\n\n${usage}")
    (io.exit 2)
  ];

  parse = options: rest:
    let
      word = head rest;
      option = match "--(network|state|parallel)" word;
    in
    if rest == [ ] then
      start options
    else if word == "--help" then
      io.print usage
    else if option != null && length rest > 1 then
      parse (options // { ${head option} = elemAt rest 1; }) (tail (tail rest))
    else if option != null then
      badUsage "${word} needs a value"
    else if match "-.*" word != null then
      badUsage "unknown option ${word}"
    else
      parse (options // { words = options.words ++ [ word ]; }) (tail rest);

  commands = import ./lib/commands.nix lib;

  start = options:
    if options.words == [ ] then
      badUsage "no command given"
    else if !(commands ? ${head options.words}) then
      badUsage "unknown command ${head options.words}"
    else if match "[1-9][0-9]{0,5}" options.parallel == null then
      badUsage "--parallel needs a positive number"
    else
      lib.bind io.cwd (cwd:
        let
          absolute = file: if match "/.*" file != null then file else "${toString cwd}/${file}";
          file = /. + absolute options.network;
          network = import ./lib/network.nix file;
          select = name: network.hosts.${name} or (throw "the network has no host '${name}'");
          named = builtins.groupBy (name: name) (tail options.words);
        in
        commands.${head options.words} {
          hosts = map select (builtins.attrNames (if named == { } then network.hosts else named));
          stateFile = absolute (options.state or "${toString (dirOf file)}/${network.name}.state.json");
          limit = builtins.fromJSON options.parallel;
        });
in
parse { network = "network.nix"; parallel = "8"; words = [ ]; } (tail args)
