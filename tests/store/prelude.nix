# What the expressions in these tests have in scope.
rec {
  # A derivation with nothing but a shell.
  bare =
    name: attrs: script:
    derivation (
      {
        inherit name;
        system = builtins.currentSystem;
        builder = "/bin/sh";
        args = [
          "-ec"
          script
        ];
      }
      // attrs
    );

  systemFolders = builtins.filter builtins.pathExists [
    "/bin"
    "/lib"
    "/lib64"
    "/usr"
  ];

  # One with the host's programs too.
  sh =
    name: attrs: script:
    bare name ({ __buildSystemDeps = toString systemFolders; } // attrs) ''
      export PATH=/usr/bin:/bin
      ${script}
    '';

  floating = name: attrs: sh name (attrs // { __contentAddressed = true; });

  # One whose hash is declared.
  fixed =
    name: outputHashMode: outputHashAlgo: outputHash:
    sh name { inherit outputHashMode outputHashAlgo outputHash; };

  leaf = bare "leaf" { } "echo leaf > $out";
  middle = bare "middle" { } "echo ${leaf} > $out";
}
