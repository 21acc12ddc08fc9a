# What `lib.cli` says to people: its help and its complaints.
lib:
let
  inherit (builtins) attrNames concatStringsSep elemAt filter foldl' genList stringLength substring;
  inherit (lib.attrsets) mapAttrsToList;
  inherit (lib.lists) optional;
  inherit (lib.strings) concatLines hasPrefix optionalString removeSuffix replicate;

  min = a: b: if a < b then a else b;
  max = a: b: if a < b then b else a;

  # Whether at most `edits` bytes added, dropped, changed or swapped make one text of the other.
  isWithin =
    edits: a: b:
    let
      at = index: substring index 1;
      past = edits: inA: inB: edits >= 0 && isWithin edits (substring inA (-1) a) (substring inB (-1) b);
    in
    a == b
    || (
      if at 0 a == at 0 b then
        past edits 1 1
      else
        past (edits - 1) 1 0 || past (edits - 1) 0 1 || past (edits - 1) 1 1
        || at 0 a == at 1 b && at 1 a == at 0 b && past (edits - 1) 2 2
    );

  # Names the nearest of `names`, or else those that `word` begins.
  suggestion =
    prefix: word: names:
    let
      within = edits: filter (isWithin edits word) names;
      tiers = genList (index: within index) (1 + max 1 (min 2 (stringLength word / 3)));
      near = lib.lists.findFirst (it: it != [ ]) (filter (hasPrefix word) names) tiers;
    in
    optionalString (word != "" && near != [ ])
      "; did you mean ${concatStringsSep " or " (map (name: "'${prefix}${name}'") near)}?";

  longNames = command: attrNames (command.options // { help = null; });

  # A heading, and rows of two columns.
  section =
    title: rows:
    let
      width = foldl' max 0 (map (row: stringLength (elemAt row 0)) rows);
      line =
        left: right:
        "  ${left}"
        + optionalString (right != "") (
          replicate (width + 2 - stringLength left) " "
          + builtins.replaceStrings [ "\n" ] [ ("\n" + replicate (width + 4) " ") ] right
        );
    in
    optional (rows != [ ]) (concatLines ([ title ] ++ map (row: line (elemAt row 0) (elemAt row 1)) rows));

  about = it: removeSuffix "\n" (it.about or "");
in
{
  unknownOption =
    command: word: "unknown option '${word}'" + suggestion "--" (substring 2 (-1) word) (longNames command);

  # The letter may be one byte of a character, which cannot be shown alone.
  unknownLetter =
    command: word: letter:
    if stringLength word == 2 || builtins.match "[!-~]" letter == null then
      "unknown option '${word}'"
    else
      "unknown option '-${letter}' in '${word}'" + suggestion "--" (substring 1 (-1) word) (longNames command);

  unknownCommand = command: word: "unknown command '${word}'" + suggestion "" word (attrNames command.commands);

  refuse =
    { path, ... }:
    mistake:
    lib.bind (lib.io.eprintln "${toString path}: ${mistake}\nTry '${toString path} --help'.") (_: lib.io.exit 2);

  help =
    isRequired:
    { path, spec, options, shorts, commands }:
    let
      placeholder = option: { flag = ""; string = " TEXT"; int = " N"; list = " TEXT..."; }.${option.type};
      row =
        name: option:
        let
          default = option.default or null;
          shown = if default == true then "on" else if builtins.isAttrs default then default.name or "" else toString default;
        in
        [
          (
            (if option.short or null == null then "    " else "-${option.short}, ")
            + "--${optionalString (default == true) "[no-]"}${name}${placeholder option}"
          )
          (toString (
            optional (about option != "") (about option)
            ++ optional (isRequired option) "(required)"
            ++ optional (shown != "") "(default: ${shown})"
          ))
        ];
      ownHelp = { type = "flag"; short = if shorts ? h then null else "h"; about = "Print this help"; };
    in
    lib.io.print (
      concatStringsSep "\n" (
        optional (about spec != "") "${about spec}\n"
        ++ [ "Usage: ${toString path} [OPTIONS] ${if spec ? run then "[ARGUMENTS...]" else "COMMAND"}\n" ]
        ++ section "Commands:" (mapAttrsToList (name: it: [ name (builtins.head (builtins.split "\n" (about it.spec))) ]) commands)
        ++ section "Options:" (mapAttrsToList row options ++ optional (!options ? help) (row "help" ownHelp))
      )
    );
}
