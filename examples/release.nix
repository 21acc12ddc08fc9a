#!/usr/bin/env nix-exec
# Tests a git checkout, packs its newest commit and uploads that:
#
#     ./release.nix --to https://example.org/releases -- make check
{ args, lib }:
let
  inherit (lib) io;

  # Shows the tests' output as it comes, and keeps it too.
  test =
    argv:
    lib.do [
      { result = io.capture { inherit argv; stdout = "tee"; stderr = "stdout"; }; }
      ({ result }: io.writeFile "tests.log" result.stdout)
      ({ result }: lib.when (result.status != 0) (lib.fail "the tests failed; see tests.log"))
    ];

  pack =
    archive:
    io.run {
      pipe = [ [ "git" "archive" "HEAD" ] [ "gzip" "-9n" ] ];
      stdout.file = archive;
    };

  upload =
    url: archive:
    lib.do [
      { body = io.readFile archive; }
      ({ body }: { answer = io.http { inherit url body; method = "PUT"; attempts = 1; }; })
      ({ answer }: lib.when (answer.status >= 300) (lib.fail "${url} answered ${toString answer.status}"))
    ];
in
lib.cli {
  name = "release";
  options.to = { type = "string"; about = "The URL of the folder to upload to"; };
  run =
    { options, arguments }:
    lib.do [
      { archive = lib.map (version: "release-${version}.tar.gz") (io.output [ "git" "describe" "--tags" ]); }
      (lib.when (arguments != [ ]) (test arguments))
      ({ archive }: pack archive)
      ({ archive }: lib.retry { attempts = 4; delay = 0.25; } (upload "${options.to}/${archive}" archive))
      ({ archive }: io.println "released ${archive}")
    ];
} args
