# How a host is reached. A folder and a machine differ only in how a shell is started there.
lib: host:
let
  inherit (builtins) concatLists filter head isList replaceStrings split;
  inherit (lib) io;
  inherit (lib.lists) optionals;
  inherit (lib.strings) concatMapStrings concatStringsSep optionalString trim;

  escapeUri = replaceStrings [ "%" "&" "?" "#" " " ] [ "%25" "%26" "%3F" "%23" "%20" ];
  port = toString host.port;

  # The words of NIX_SSHOPTS, with quotes and backslashes read as a shell would.
  shellWords = text:
    let
      piece = "([^[:space:]'\"\\])|\\\\(.)|'([^']*)'|\"([^\"]*)\"";
      groups = pattern: text: filter isList (split pattern text);
      unquote = word: concatMapStrings toString (concatLists (groups piece word));
    in
    map (found: unquote (head found)) (groups "((${piece})+)" text);

  ssh = options: [ "ssh" "-x" ]
    ++ optionals (host.port != null) [ "-p" port ]
    ++ optionals (host.identityFile != null) [ "-i" host.identityFile ]
    ++ shellWords (toString options)
    # A connection that has gone silent must be given up while there is time to make another.
    ++ [ "-oServerAliveInterval=${toString (builtins.ceil (host.confirmTimeout / 6.0))}" ]
    ++ [ "-oConnectTimeout=${toString (builtins.ceil (host.confirmTimeout / 2.0) + 5)}" "-T" ];
in
{
  store =
    let
      parameters = optionals (host.identityFile != null) [ "ssh-key=${escapeUri host.identityFile}" ]
        ++ optionals (host.root != "") [ "remote-store=${escapeUri host.root}" ];
    in
    if host.store != null then
      host.store
    else if host.ssh == null then
      "local?root=${escapeUri host.root}"
    else
      "ssh-ng://${host.ssh}${optionalString (port != "") ":${port}"}"
      + optionalString (parameters != [ ]) "?${concatStringsSep "&" parameters}";

  # Runs `script` on the host and yields what it printed. The script travels on standard input,
  # where no login shell reads it and no `ps` shows it; the braces make `sh` take all of it or none.
  # A `fresh` connection is never one that ssh has kept open, so it shows that the host lets us in.
  run = { doing, fresh ? false, seconds ? host.timeout }: script: lib.do [
    { options = io.getEnv "NIX_SSHOPTS"; }
    ({ options }: {
      result = lib.timeout seconds (io.capture {
        argv =
          if host.ssh == null then [ "sh" "-e" ]
          else ssh options ++ optionals fresh [ "-S" "none" ] ++ [ "--" host.ssh "sh -e" ];
        stdin = "{\n${script}\n} </dev/null\n";
        foreignPaths = true;
      });
    })
    ({ result }:
      let said = trim result.stderr; in
      if result.status == 0 then
        lib.unit result.stdout
      else
        lib.fail {
          kind = "process";
          inherit (result) status;
          message = "${doing} failed with status ${toString result.status}${optionalString (said != "") ": ${said}"}";
        })
  ];
}
