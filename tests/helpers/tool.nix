# Prints what `lib.cli` makes of its command line.
{ args, lib }:
let
  show =
    name:
    { options, arguments }:
    let
      setting = name: value: "${name}=${if builtins.isList value then "[${toString value}]" else toString value}";
      given = lib.attrsets.filterAttrs (_: it: !builtins.elem it [ false null [ ] ]) options;
    in
    lib.io.print (toString ([ name ] ++ lib.attrsets.mapAttrsToList setting given ++ map (it: "<${it}>") arguments));
in
lib.cli {
  name = "tool";
  about = "Does things";
  options = {
    verbose = { type = "flag"; short = "v"; about = "Say more"; };
    quiet = { type = "flag"; short = "q"; };
  };
  commands.build = {
    about = "Builds\nat length";
    options = {
      output = { type = "string"; short = "o"; default = null; about = "Where to"; };
      jobs = { type = "int"; short = "j"; default = null; };
      include = { type = "list"; short = "I"; };
    };
    run = show "build";
  };
  commands.remote.commands.add = {
    options = {
      host = { type = "string"; short = "h"; };
      port = { type = "int"; default = 22; };
      tags = { type = "list"; default = [ "new" ]; };
      check = { type = "flag"; default = true; };
    };
    run = show "add";
  };
} args
