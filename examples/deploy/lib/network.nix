# Reads a network description, checks it and fills in the defaults.
file:
let
  inherit (builtins) attrNames filter head mapAttrs match;

  network = import file;

  defaults = {
    ssh = null;
    port = null;
    identityFile = null;
    root = null;
    store = null;
    links = "/nix/var/nix/gcroots/deploy/${name}";
    activate = ''"$configuration"/activate'';
    check = ''[ ! -e "$configuration"/check ] || "$configuration"/check'';
    checkAttempts = 3;
    timeout = 300;
    keep = 10;
  };

  # Names become file names, here and on the hosts.
  checkName = text:
    if match "[A-Za-z0-9][A-Za-z0-9._-]*" text != null then
      text
    else
      throw "the name '${text}' may hold only letters, digits, '.', '_' and '-'";

  name = checkName (network.name or (throw "${toString file} has no 'name'"));

  checkHost = hostName: own:
    let
      given = network.defaults or { } // own;
      host = defaults // given;
      unknown = filter (key: key != "configuration" && !(defaults ? ${key})) (attrNames given);
      bad = problem: throw "host '${hostName}' ${problem}";
    in
    if unknown != [ ] then
      bad "has the unknown attribute '${head unknown}'"
    else if !(host ? configuration) then
      bad "has no 'configuration'"
    else if host.ssh == null && host.root == null then
      bad "needs 'ssh' (a machine) or 'root' (a folder)"
    else if host.root != null && match "/.*" (toString host.root) == null then
      bad "needs an absolute 'root'"
    else if builtins.hasContext (host.activate + host.check) then
      bad "names store paths in 'activate' or 'check'; put them in its 'configuration'"
    else if host.keep < 2 then
      bad "must keep at least 2 generations, or it could not roll back"
    else
      host // {
        name = checkName hostName;
        root = toString host.root;
      };
in
{
  inherit name;
  hosts = mapAttrs checkHost (network.hosts or (throw "${toString file} has no 'hosts'"));
}
