# Text is never taken for code, in either direction and at any size.
{ args, lib }:
let
  inherit (lib) io;
  show = value: io.println (builtins.toJSON value);
  hash = builtins.hashString "sha256";
  nasty = "\${abort \"code\"} $\${a} \\\${b} '' ''' \\n \" \\\" \r\n\r\t é /* # $";
  double = text: text + text;
  large = builtins.foldl' (text: _: double text) nasty (builtins.genList (n: n) 16);
in
lib.do [
  (io.println nasty)
  (io.writeFile "large" large)
  { read = io.readFile "large"; }
  { piped = io.capture { argv = [ "cat" ]; stdin = large; }; }
  ({ read, piped }: show [ (builtins.stringLength read) (read == large) (piped.stdout == large) ])
  (io.run [ "sha256sum" "large" ])
  (io.println (hash large))

  { bytes = io.capture [ "printf" "\\377\\376\${x}\\001" ]; }
  ({ bytes }: io.writeFile "bytes" bytes.stdout)
  (io.run [ "od" "-An" "-tx1" "bytes" ])

  (io.mkdir "odd")
  (io.writeFile "odd/\${name} \"quoted\"" "")
  (io.symlink nasty "odd/or")
  (lib.bind (io.readDir "odd") show)
  (io.run { argv = [ "printenv" "A\${B}" ]; env."A\${B}" = nasty; })
  (lib.bind (io.getEnv "NOT_SET") show)
  (lib.bind (io.readFile ./text.nix) (source: show (source == builtins.readFile ./text.nix)))
  (lib.bind io.now (now: show (builtins.isFloat now && now > 1.7e9)))

  { first = io.readLine; }
  (io.run [ "sh" "-c" "read line; echo \"$line\"" ])
  { rest = io.readStdin; }
  { end = io.readLine; }
  ({ first, rest, end }: show [ first rest end ])
]
