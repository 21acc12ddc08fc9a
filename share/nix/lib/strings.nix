# `lib.strings`. The names and the results are those of Nixpkgs' library, but for `lines` and `words`.
lib:
let
  inherit (builtins) attrValues compareVersions concatStringsSep elemAt filter genList head isString;
  inherit (builtins) length mapAttrs match replaceStrings split stringLength substring toJSON;

  concat = concatStringsSep "";
  characters = text: genList (index: substring index 1 text) (stringLength text);
  lower = characters "abcdefghijklmnopqrstuvwxyz";
  upper = characters "ABCDEFGHIJKLMNOPQRSTUVWXYZ";
  escape = special: replaceStrings special (map (it: "\\" + it) special);
  escapeRegex = escape (characters "$()*+.?[\\^{|");

  # What lies between the matches. Each piece keeps the context, which `split` drops.
  pieces =
    regex: text:
    let
      bare = filter isString (split regex text);
    in
    if builtins.hasContext text then map (piece: substring 0 0 text + piece) bare else bare;

  # A path would be copied to the store, and then never be found in the text.
  sizeOf =
    part:
    if builtins.isPath part then
      throw "expected a string but found the path ${toString part}; use 'toString'"
    else
      stringLength part;

  # Regular expressions that take one pass over any bytes, null bytes included.
  space = "[ \t\r\n]*";
  untilLastWord = "(${space}[^ \t\r\n]+)*";

  integer =
    allowsZeros: text:
    let
      parts = match "[[:space:]]*(-?)(0*)(0|[1-9][0-9]{0,18})[[:space:]]*" text;
      digits = elemAt parts 2;
      limit = if head parts == "" then "9223372036854775807" else "9223372036854775808";
    in
    if parts == null || stringLength digits == 19 && digits > limit then
      throw "cannot convert \"${text}\" to an integer"
    else if !allowsZeros && elemAt parts 1 != "" then
      throw "\"${text}\" may be octal or decimal; 'toIntBase10' allows leading zeros"
    else if digits == "0" then
      0
    else
      builtins.fromJSON (head parts + digits);
in
rec {
  inherit (builtins) concatStringsSep replaceStrings stringLength substring;
  inherit escape escapeRegex;

  ## Joining

  join = concatStringsSep;
  concatStrings = concat;
  concatMapStrings = f: list: concat (map f list);
  concatMapStringsSep = separator: f: list: concatStringsSep separator (map f list);
  concatImapStrings = f: list: concat (lib.lists.imap1 f list);
  concatImapStringsSep = separator: f: list: concatStringsSep separator (lib.lists.imap1 f list);
  concatMapAttrsStringSep = separator: f: set: concatStringsSep separator (attrValues (mapAttrs f set));
  concatLines = list: concatStringsSep "\n" (list ++ [ "" ]);
  optionalString = condition: text: if condition then text else "";
  replicate = count: text: concat (lib.lists.replicate count text);

  intersperse =
    separator: list:
    genList (index: if index / 2 * 2 == index then elemAt list (index / 2) else separator) (
      if list == [ ] then 0 else 2 * length list - 1
    );

  makeSearchPath =
    folder: roots: concatMapStringsSep ":" (root: root + "/" + folder) (filter (it: it != null) roots);
  makeBinPath = packages: makeSearchPath "bin" (map lib.attrsets.getBin packages);

  ## Splitting

  splitString = separator: text: pieces (escapeRegex (toString separator)) (toString text);
  stringToCharacters = characters;
  words = text: filter (word: word != "") (pieces "[[:space:]]+" text);

  lines =
    text:
    let
      all = pieces "\r?\n" text;
      last = length all - 1;
    in
    if elemAt all last == "" then genList (elemAt all) last else all;

  ## Testing

  hasPrefix = prefix: text: substring 0 (sizeOf prefix) text == prefix;
  hasInfix = infix: text: sizeOf infix == 0 || replaceStrings [ infix ] [ "" ] "${text}" != "${text}";

  hasSuffix =
    suffix: text:
    let
      start = stringLength text - sizeOf suffix;
    in
    start >= 0 && substring start (-1) text == suffix;

  versionOlder = version: other: compareVersions version other < 0;
  versionAtLeast = version: other: compareVersions version other >= 0;

  ## Changing

  removePrefix =
    prefix: text: if hasPrefix prefix text then substring (stringLength prefix) (-1) text else text;

  removeSuffix =
    suffix: text:
    if hasSuffix suffix text then substring 0 (stringLength text - stringLength suffix) text else text;

  trim = trimWith { start = true; end = true; };

  trimWith =
    { start ? false, end ? false }:
    let
      regex = "${optionalString start space}(${untilLastWord}${optionalString (!end) space})${space}";
    in
    text: head (match regex text);

  replaceString = old: new: text: replaceStrings [ old ] [ new ] text;
  stringAsChars = f: text: concatMapStrings f (characters text);
  toLower = text: replaceStrings upper lower text;
  toUpper = text: replaceStrings lower upper text;
  toSentenceCase = text: toUpper (substring 0 1 text) + toLower (substring 1 (-1) text);

  fixedWidthString =
    width: filler: text:
    let
      gap = width - stringLength text;
      count = gap / stringLength filler;
    in
    if gap == 0 then
      text
    else if gap < 0 || filler == "" || count * stringLength filler != gap then
      throw "cannot pad \"${text}\" with \"${filler}\" to a width of ${toString width}"
    else
      replicate count filler + text;

  fixedWidthNumber = width: number: fixedWidthString width "0" (toString number);

  ## Quoting

  escapeShellArg =
    value:
    let
      text = toString value;
    in
    if match "[-+,./:@%_0-9A-Za-z]+" text != null then text else "'${replaceString "'" "'\\''" text}'";

  escapeShellArgs = list: concatMapStringsSep " " escapeShellArg list;
  escapeNixString = text: replaceString "$" "\\$" (toJSON text);
  escapeXML = text: replaceStrings (characters "&<>'\"") [ "&amp;" "&lt;" "&gt;" "&apos;" "&quot;" ] text;

  ## Numbers

  toInt = text: integer false text;
  toIntBase10 = text: integer true text;
}
