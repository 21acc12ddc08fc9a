# corepkgs with its own stdenv and package set, but with this machine's tools in place of the
# bootstrap, so that nothing is downloaded. It stands for <nixpkgs> in bench/nix-shell.
{ ... }@args:
let
  stage =
    { localSystem, config, overlays, ... }:
    _previous: {
      inherit config overlays;
      stdenv = import <corpus/corepkgs/stdenv/generic> {
        inherit config;
        name = "stdenv-host";
        buildPlatform = localSystem;
        hostPlatform = localSystem;
        targetPlatform = localSystem;
        initialPath = [ "/usr" "/" ];
        shell = "/bin/bash";
        cc = null;
        fetchurlBoot = throw "nothing is downloaded";
      };
    };

  tools = final: _: {
    bashInteractive = final.runCommand "bash" { } "mkdir -p $out/bin; ln -s /bin/bash $out/bin";
    greet = final.runCommand "greet" { } "mkdir -p $out/bin; ln -s /bin/echo $out/bin/greet";
    # The same, for the price of evaluating a real package with its bootstrap.
    jq = builtins.seq (import <corpus/corepkgs> { }).jq.drvPath final.greet;
  };
in
import <corpus/corepkgs> (args // { overlays = [ tools ]; stdenvStages = all: [ (stage all) ]; })
