# `lib.cli`: checks a spec, reads a command line by it, and runs the command that it names.
lib:
let
  inherit (builtins) all attrNames concatMap elemAt filter genList head isAttrs isString length;
  inherit (builtins) mapAttrs match seq stringLength substring;

  # Help and complaints are rare, so their text is a file of its own.
  usage = import ./usage.nix lib;
  plain = builtins.unsafeDiscardStringContext;
  last = list: elemAt list (length list - 1);

  ## The spec

  types = {
    flag = builtins.isBool;
    int = builtins.isInt;
    list = builtins.isList;
    string = it: isString it || builtins.isPath it || it ? outPath;
  };

  # Each is true or throws.
  need = what: holds: complaint: holds || throw "in the spec for 'cli', ${what} ${complaint}";
  isSetOf =
    what: known: set:
    need what (isAttrs set) "must be a set"
    && all (name: need what false "has '${name}', which is none of: ${toString known}") (attrNames (removeAttrs set known))
    && need what (isString (set.about or "")) "must have a string as its 'about'";

  # A command of the spec, checked, with all the options that it takes.
  commandOf =
    above: path: spec:
    let
      what = "'${toString path}'";
      own = spec.options or { };
      options = above // own;
      shorts = builtins.groupBy (name: options.${name}.short) (
        filter (name: options.${name}.short or null != null) (attrNames options)
      );
      commands = mapAttrs (name: commandOf options (path ++ [ name ])) spec.commands or { };
      isWord = name: match "[^-=[:space:]][^=[:space:]]*" name != null;
      isOption =
        name:
        let
          it = own.${name};
          option = "the option '${name}' of ${what}";
          short = it.short or null;
        in
        isSetOf option [ "type" "short" "default" "about" ] it
        && need option (isWord name) "must be named without leading dashes, spaces or '='"
        && need option (!above ? ${name}) "is also an option of a command above it"
        && need option (builtins.elem (it.type or null) (attrNames types)) "must have as its 'type' one of: ${toString (attrNames types)}"
        && need option (short == null || isString short && match "[0-9A-Za-z?]" short != null) "must have one letter or digit as its 'short'"
        && need option (it.default or null == null || types.${it.type} it.default) "has a 'default' that is not of type ${it.type}";
    in
    assert isSetOf what [ "name" "about" "options" "run" "commands" ] spec
      && need what (spec ? run != spec ? commands) "must have either 'run' or 'commands'"
      && need what (!spec ? run || builtins.isFunction spec.run || spec.run ? __functor) "must have a function of { options, arguments } as its 'run'"
      && need what (isAttrs own && isAttrs (spec.commands or { })) "must have sets as its 'options' and 'commands'"
      && need what (spec ? run || attrNames commands != [ ]) "has no commands"
      && all isOption (attrNames own)
      && all (short: need what (length shorts.${short} == 1) "has '-${short}' for each of: ${toString shorts.${short}}") (attrNames shorts)
      && all (name: need "the command '${name}' of ${what}" (isWord name) "must be named without leading dashes, spaces or '='" && isAttrs commands.${name}) (attrNames commands);
    { inherit path spec options shorts commands; };

  ## The command line
  #
  # Reading a word gives some of these:
  #
  #   settings    a list of { name, value }
  #   arguments   a list of the word itself
  #   command     the command that it enters
  #   help        true if it asks for that
  #   literal     true if no options follow
  #   skips       true if it takes the next word too
  #   mistake     what is wrong with it

  # An option that takes a value, which is `attached` to it or else the `next` word.
  valued =
    command: next: shown: name: attached:
    let
      text = if attached != null then attached else next;
      number = builtins.tryEval (lib.strings.toIntBase10 text);
      isInt = command.options.${name}.type == "int";
    in
    if text == null then
      { mistake = "'${shown}' needs a value"; }
    else if isInt && !number.success then
      { mistake = "'${shown}' needs an integer, not '${text}'"; }
    else
      { settings = [ { inherit name; value = if isInt then number.value else text; } ]; skips = attached == null; };

  long =
    command: next: word:
    let
      shown = plain (head (builtins.split "=" word));
      name = substring 2 (-1) shown;
      negated = substring 3 (-1) name;
      attached = if shown == word then null else substring (stringLength shown + 1) (-1) word;
      typeOf = name: command.options.${name}.type or null;
      bare = result: if attached == null then result else { mistake = "'${shown}' takes no value"; };
    in
    if typeOf name == "flag" then
      bare { settings = [ { inherit name; value = true; } ]; }
    else if typeOf name != null then
      valued command next shown name attached
    else if substring 0 3 name == "no-" && typeOf negated == "flag" then
      bare { settings = [ { name = negated; value = false; } ]; }
    else if name == "help" then
      bare { help = true; }
    else
      { mistake = usage.unknownOption command shown; };

  # Any number of flags, and then perhaps an option with the rest of the word as its value.
  short =
    command: next: word:
    let
      letter = index: substring index 1 (plain word);
      nameAt = index: head (command.shorts.${letter index} or [ null ]);
      isFlag = index: if nameAt index == null then letter index == "h" else command.options.${nameAt index}.type == "flag";
      end = head (filter (index: !isFlag index) (genList (index: index + 1) (stringLength word)));
      flags = genList (index: nameAt (index + 1)) (end - 1);
      attached = if letter (end + 1) == "" then null else substring (end + (if letter (end + 1) == "=" then 2 else 1)) (-1) word;
      rest =
        if letter end == "" then
          { }
        else if nameAt end != null then
          valued command next "-${letter end}" (nameAt end) attached
        else
          { mistake = usage.unknownLetter command word (letter end); };
    in
    rest // {
      help = builtins.elem null flags;
      settings = map (name: { inherit name; value = true; }) (filter isString flags) ++ rest.settings or [ ];
    };

  read =
    { command, literal, ... }:
    word: next:
    let
      isNumber = match "-[0-9]*\\.?[0-9]+([eE][-+]?[0-9]+)?" word != null && !command.shorts ? ${plain (substring 1 1 word)};
    in
    if !literal && substring 0 1 word == "-" && word != "-" && !isNumber then
      if word == "--" then { literal = true; } else (if substring 1 1 word == "-" then long else short) command next word
    else if command.spec ? run then
      { arguments = [ word ]; }
    else if command.commands ? ${plain word} then
      { command = command.commands.${plain word}; }
    else if word == "help" then
      { help = true; }
    else
      { mistake = usage.unknownCommand command word; };

  # A state for each word, up to the first mistake. `key` is the index of the word to come.
  readAll =
    top: args:
    builtins.genericClosure {
      startSet = [ { key = 1; command = top; literal = false; } ];
      operator =
        { key, command, literal, ... }@state:
        let
          found = read state (elemAt args key) (if key + 1 < length args then elemAt args (key + 1) else null);
          next = { inherit command literal; key = key + (if found.skips or false then 2 else 1); } // found;
        in
        if key >= length args || state ? mistake then [ ] else [ next ];
    };

  cli =
    spec: args:
    let
      top = commandOf { } [ spec.name ] spec;
      states = readAll top args;
      inherit (last states) command;
      given = builtins.groupBy (it: it.name) (concatMap (it: it.settings or [ ]) states);
      valueOf =
        name: option:
        if !given ? ${name} then
          option.default or (if option.type == "list" then [ ] else false)
        else if option.type == "list" then
          map (it: it.value) given.${name}
        else
          (last given.${name}).value;
      missing = filter (name: !given ? ${name} && isRequired command.options.${name}) (attrNames command.options);
      isRequired = option: !option ? default && (option.type == "string" || option.type == "int");
    in
    assert need "the top" (isAttrs spec && isString (spec.name or null)) "must be a set with a string as its 'name'";
    assert builtins.isList args && all isString args || throw "'cli' takes a spec and then the script's 'args'";
    if seq top (builtins.any (it: it.help or false) states) then
      usage.help isRequired command
    else if last states ? mistake then
      usage.refuse command (last states).mistake
    else if !command.spec ? run then
      usage.refuse command "a command is needed: ${builtins.concatStringsSep ", " (attrNames command.commands)}"
    else if missing != [ ] then
      usage.refuse command "'--${head missing}' is required"
    else
      command.spec.run {
        options = mapAttrs valueOf command.options;
        arguments = concatMap (it: it.arguments or [ ]) states;
      };
in
cli
