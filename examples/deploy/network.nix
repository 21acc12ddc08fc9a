# Three "machines" that are folders under ./hosts, each serving one page. Change a greeting and
# deploy again; make one empty to see that host fail its health check and roll back.
let
  pkgs = import <nix-exec/host>;

  activate = pkgs.writeText "activate" ''
    #!/bin/sh
    mkdir -p "$root/srv" && cp -f "$configuration/index.html" "$root/srv/index.html"
  '';

  check = pkgs.writeText "check" ''
    #!/bin/sh
    grep -qs . "$root/srv/index.html" || { echo "the page is empty" >&2; exit 1; }
  '';

  webServer = name: greeting: {
    root = ./hosts + "/${name}";
    configuration = pkgs.runCommand "${name}-configuration" { inherit greeting; } ''
      mkdir "$out"
      printf '%s\n' "$greeting" >"$out/index.html"
      install ${activate} "$out/activate"
      install ${check} "$out/check"
    '';
  };
in
{
  name = "demo";
  hosts = builtins.mapAttrs webServer {
    web1 = "Hello from the first host";
    web2 = "Hello from the second host";
    web3 = "Hello from the third host";
  };
}
