# What can be done to one host. A folder and a machine differ only in how a shell is started there.
lib: host:
let
  inherit (builtins) concatStringsSep filter head isString match replaceStrings split;
  inherit (lib) io;

  optional = value: items: if value == null then [ ] else items;
  # The empty quotes hide store paths from nix-exec, which would else run `ssh` in a namespace.
  quote = text: "'${replaceStrings [ "'" "/store/" ] [ "'\\''" "/store/''" ] text}'";
  escapeUri = replaceStrings [ "%" "&" "?" "#" " " ] [ "%25" "%26" "%3F" "%23" "%20" ];
  words = text: filter (word: isString word && word != "") (split "[[:space:]]+" (toString text));
  trim = text: let found = match "(.*[^[:space:]])[[:space:]]*" text; in
    if found == null then "" else head found;

  root = if host.root == "" then null else host.root;
  links = quote "${host.root}${host.links}";

  uri = base: parameters:
    if parameters == [ ] then base else "${base}?${concatStringsSep "&" parameters}";

  store =
    if host.store != null then
      host.store
    else if host.ssh == null then
      uri "local" [ "root=${escapeUri root}" ]
    else
      uri "ssh-ng://${host.ssh}${if host.port == null then "" else ":${toString host.port}"}" (
        optional host.identityFile [ "ssh-key=${escapeUri (toString host.identityFile)}" ]
        ++ optional root [ "remote-store=${escapeUri root}" ]
      );

  shell =
    if host.ssh == null then
      lib.unit [ "sh" "-e" ]
    else
      lib.map (options:
        [ "ssh" "-x" ]
        ++ words options
        ++ optional host.port [ "-p" (toString host.port) ]
        ++ optional host.identityFile [ "-i" (toString host.identityFile) ]
        ++ [ "--" host.ssh "sh -e" ]
      ) (io.getEnv "NIX_SSHOPTS");

  # Runs `script` on the host and yields what it printed. The script travels on standard input,
  # where no login shell reads it; the braces make `sh` take all of it before it starts.
  run = doing: script: lib.do [
    { argv = shell; }
    ({ argv }: {
      result = lib.timeout host.timeout (io.capture {
        inherit argv;
        stdin = "{\n${script}\n} </dev/null\n";
      });
    })
    ({ result }:
      let said = trim (if trim result.stderr != "" then result.stderr else result.stdout); in
      if result.status == 0 then
        lib.unit (trim result.stdout)
      else
        lib.fail "${doing} failed with status ${toString result.status}${if said == "" then "" else ": ${said}"}")
  ];

  within = generation: script: ''
    export host=${quote host.name} root=${quote host.root}
    export configuration=${quote "${host.root}/nix/store/${baseNameOf generation.configuration}"}
    eval ${quote script}
  '';

  check = generation: run "the health check" (within generation generation.check);

  awaitHealth = attempts: generation:
    if attempts <= 1 then
      check generation
    else
      lib.bind (lib.try (check generation)) (result:
        lib.when (!result.success) (lib.do [ (io.sleep 1) (awaitHealth (attempts - 1) generation) ]));

  link = generation: name: "ln -sfn ${quote generation.configuration} ${links}/${name}";
in
{
  inherit check;

  # The configuration that last passed its health check there, or null.
  running = lib.map (path: if path == "" then null else path)
    (run "reaching the host" "readlink ${links}/current || true");

  # Sends the closure, and makes it a root so that the host's garbage collector leaves it.
  upload = generation: lib.do [
    (io.copyClosure store host.configuration)
    (run "adding a root" "mkdir -p ${links}\n${link generation (toString generation.number)}")
  ];

  # Activates, waits for health, and only then marks the generation as current.
  switch = generation: lib.do [
    (run "activation" (within generation generation.activate))
    (awaitHealth host.checkAttempts generation)
    (run "marking the generation" (link generation "current"))
  ];

  # Drops the roots of generations that are no longer recorded.
  forget = generations: lib.when (generations != [ ]) (run "removing old roots"
    "cd ${links} && rm -f ${toString (map (generation: generation.number) generations)}");
}
