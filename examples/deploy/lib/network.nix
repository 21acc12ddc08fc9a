# Checks a network description and fills in the defaults. `lib.io.evaluate` applies this once for
# the names and once for each host, so what it gives is plain data, and holds no secret.
{ withConfiguration }: network:
let
  inherit (builtins) all attrNames attrValues filter head isInt isList isString mapAttrs match;
  inherit (builtins) storeDir stringLength substring;

  hosts = network.hosts or (throw "the network has no 'hosts'");

  hostDefaults = {
    configuration = null;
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
    confirmTimeout = 30;
    keep = 10;
    tags = [ ];
    after = [ ];
    secrets = { };
  };
  secretDefaults = { file = null; command = null; owner = null; group = null; mode = "400"; };

  # Each of these is true or throws.
  need = what: holds: problem: holds || throw "${what} ${problem}";
  onlyKnown = what: defaults: given:
    all (key: need what (defaults ? ${key}) "has the unknown attribute '${key}'") (attrNames given);
  # Names become file names on the hosts.
  isName = text: need "the name '${text}'" (match "[A-Za-z0-9][A-Za-z0-9._-]*" text != null)
    "may hold only letters, digits, '.', '_' and '-'";

  # Unlike "${path}", this copies nothing to the store.
  text = value: if value == null then null else toString value;
  isStored = path: builtins.hasContext path || substring 0 (stringLength storeDir + 1) path == "${storeDir}/";
  isDuration = value: (isInt value || builtins.isFloat value) && value > 0;
  isStrings = value: isList value && all isString value;

  name = let it = network.name or (throw "the network has no 'name'"); in assert isName it; it;

  checkSecret = path: given:
    let
      what = "the secret '${path}'";
      secret = secretDefaults // given;
      mode = match "0?([0-7]{3})" (toString secret.mode);
    in
    assert onlyKnown what secretDefaults given
      && need what (match "/([^\n]*[^\n/])" path != null) "must be named by the absolute path of a file"
      && need what ((secret.file == null) != (secret.command == null)) "needs either 'file' or 'command'"
      && need what (secret.command == null || isList secret.command) "needs a list of words as its 'command'"
      && need what (!isStored (toString secret.file)) "has its 'file' in the store, where everybody can read it"
      && need what (isString secret.mode && mode != null) "needs a 'mode' like \"400\"";
    {
      inherit path;
      file = text secret.file;
      command = if secret.command == null then null else map toString secret.command;
      owner = toString secret.owner;
      group = toString secret.group;
      mode = head mode;
    };

  checkHost = hostName: own:
    let
      what = "host '${hostName}'";
      shared = network.defaults or { };
      host = hostDefaults // shared // own;
      root = toString host.root;
      strangers = filter (other: !hosts ? ${other}) host.after;
    in
    assert isName hostName && onlyKnown what hostDefaults host
      && need what (shared ? configuration || own ? configuration) "has no 'configuration'"
      && need what (host.ssh != null || host.root != null) "needs 'ssh' (a machine) or 'root' (a folder)"
      && need what (host.root == null || match "/.*" root != null) "needs an absolute 'root'"
      && need what (!isStored root) "has its 'root' in the store; in a flake, write it as a string"
      && need what (!builtins.hasContext (host.activate + host.check))
        "names store paths in 'activate' or 'check'; put them in its 'configuration'"
      && need what (isInt host.keep && host.keep >= 2) "must keep at least 2 generations, or it could not roll back"
      && need what (isInt host.checkAttempts) "needs an integer as its 'checkAttempts'"
      && need what (isDuration host.timeout && isDuration host.confirmTimeout)
        "needs seconds above 0 as its 'timeout' and 'confirmTimeout'"
      && need what (isStrings host.tags && isStrings host.after) "needs lists of strings as its 'tags' and 'after'"
      && need what (strangers == [ ]) "comes after '${head strangers}', which the network does not have";
    host // {
      name = hostName;
      inherit root;
      identityFile = text host.identityFile;
      store = text host.store;
      links = toString host.links;
      secrets = attrValues (mapAttrs checkSecret (shared.secrets or { } // own.secrets or { }));
      # `status` and `rollback` must work while a configuration is broken.
      configuration = if withConfiguration then toString host.configuration else null;
    };
in
{
  index = { inherit name; hosts = attrNames hosts; };
  hosts = mapAttrs checkHost hosts;
}
