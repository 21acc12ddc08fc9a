#!/usr/bin/env nix-exec
# A tool with subcommands and a prompt: ./todo.nix --help
{ args, lib }:
let
  inherit (lib) io lists strings;

  load =
    file:
    lib.bind (io.pathExists file) (exists: if exists then lib.map strings.lines (io.readText file) else lib.unit [ ]);

  confirm =
    question:
    lib.do [
      (io.print "${question} [y/N] ")
      { answer = io.readLine; }
      ({ answer }: lib.unit (answer != null && strings.hasPrefix "y" (strings.toLower answer)))
    ];
in
lib.cli {
  name = "todo";
  about = "Keeps a list of things to do";
  options.file = { type = "string"; short = "f"; default = "todo.txt"; about = "Where the list is"; };

  commands.add = {
    about = "Add each argument";
    run = { options, arguments }: io.appendFile options.file (strings.concatLines arguments);
  };

  commands.list = {
    about = "Print the list";
    run =
      { options, ... }:
      lib.bind (load options.file) (
        items: io.print (strings.concatLines (lists.imap1 (n: item: "${toString n}. ${item}") items))
      );
  };

  commands.clear = {
    about = "Empty the list";
    options.yes = { type = "flag"; short = "y"; about = "Do not ask"; };
    run =
      { options, ... }:
      lib.do [
        { sure = if options.yes then lib.unit true else confirm "Empty ${options.file}?"; }
        ({ sure }: lib.when sure (io.writeFile options.file ""))
      ];
  };
} args
