# The state file: { version, hosts.NAME.generations }, oldest first. The last one is current.
lib: file:
let
  inherit (builtins) attrNames fromJSON toJSON;
  inherit (lib) io;

  version = 1;
  lock = "${file}.lock";

  read = lib.bind (io.pathExists file) (exists:
    if !exists then
      lib.unit { }
    else
      lib.bind (io.readFile file) (text:
        let state = fromJSON text; in
        if state.version or null == version then
          lib.unit state.hosts
        else
          lib.fail "${file} is not a state file of version ${toString version}"));

  acquire = lib.do [
    (io.mkdir (dirOf file))
    # Of several who make one folder, just one succeeds.
    { made = io.capture [ "mkdir" lock ]; }
    ({ made }: lib.when (made.status != 0)
      (lib.fail "cannot take ${lock}; if no other deployment is running, remove it\n${made.stderr}"))
  ];

  merge = hosts: name:
    lib.map (text: hosts // { ${name} = fromJSON text; }) (io.readFile "${lock}/records/${name}");

  release = lib.bind (io.readDir "${lock}/records") (records: lib.when (records != { }) (lib.do [
    { old = read; }
    ({ old }: { hosts = lib.foldM merge old (attrNames records); })
    ({ hosts }: io.writeFile file "${toJSON { inherit version hosts; }}\n")
  ]));
in
{
  inherit read;

  # Runs `use hosts` under the lock. Hosts finish in any order, so each leaves its record in the
  # lock's folder, and the records reach the file together, also when we are interrupted.
  change = use:
    lib.bracket acquire (_: io.removeTree lock) (_:
      lib.bracket (io.mkdir "${lock}/records") (_: release) (_: lib.bind read use));

  record = name: generations:
    io.writeFile "${lock}/records/${name}" (toJSON { inherit generations; });
}
