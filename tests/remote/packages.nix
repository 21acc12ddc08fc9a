# Derivations that need nothing but a shell, so that any Nix can build them.
rec {
  make =
    name: attrs: script:
    derivation (
      {
        inherit name;
        system = builtins.currentSystem;
        builder = "/bin/sh";
        args = [ "-ec" script ];
      }
      // attrs
    );

  # A closure of four, with a self-reference, a source, and a file large enough to cut in half.
  leaf = make "leaf" { } "i=0; while [ $i -lt 2000 ]; do echo $((i * i)); i=$((i + 1)); done > $out";
  middle = make "middle" { } "echo ${leaf} $out ${builtins.toFile "note" "text"} > $out";
  top = make "top" { } "echo ${middle} > $out";

  # The machines in the tests claim to be of this kind.
  foreign = name: attrs: make name ({ system = "riscv64-linux"; } // attrs);
}
