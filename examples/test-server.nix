#!/usr/bin/env nix-exec
# Starts Python's web server on a free port, tests it, and stops it however the tests end.
{ args, lib }:
let
  inherit (lib) io;

  cases = [
    { path = "/hello.txt"; status = 200; }
    { path = "/absent.txt"; status = 404; }
  ];

  server = folder: {
    argv = [ "python3" "-u" "-m" "http.server" "--bind" "127.0.0.1" "0" ];
    cwd = folder;
    stdout.file = "${folder}/server.log";
    stderr = "stdout";
  };

  # The server says where it is once it listens.
  address =
    folder:
    lib.bind (io.readFile "${folder}/server.log") (
      log:
      let
        found = builtins.match ".*(http://[0-9.:]+).*" log;
      in
      if found == null then lib.fail "the server has not started: ${log}" else lib.unit (builtins.head found)
    );

  check =
    url:
    { path, status }:
    lib.bind (io.http { url = url + path; }) (
      answer:
      if answer.status == status then
        io.println "ok ${path}"
      else
        lib.fail "${path}: expected ${toString status}, got ${toString answer.status}"
    );
in
io.withTempDir (
  folder:
  io.withProcess (server folder) (
    _:
    lib.do [
      (io.writeFile "${folder}/hello.txt" "hello")
      { url = lib.retry { attempts = 10; delay = 0.05; } (address folder); }
      ({ url }: lib.timeout 30 (lib.mapM (check url) cases))
    ]
  )
)
