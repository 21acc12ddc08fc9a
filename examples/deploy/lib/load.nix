# From the command line to a job for each selected host, with its `host` as network.nix gives it and
# what the first release's state file `remembered` of it.
lib: options: selectors: { withConfiguration }:
let
  inherit (builtins) any attrNames concatStringsSep elem filter head match;
  inherit (lib) io;
  inherit (lib.attrsets) genAttrs;
  inherit (lib.lists) last;
  inherit (import ./jobs.nix lib options) each hasEnded step;

  parts = builtins.partition (lib.strings.hasPrefix "@") selectors;
  tags = map (lib.strings.removePrefix "@") parts.right;
  names = parts.wrong;
  named = genAttrs names (_: true);

  file = if options.network == null then "network.nix" else options.network;
  flake = match "([^#]*)#?(.*)" options.flake;
  source =
    if options.flake == null then { inherit file; }
    else { flake = head flake; attr = [ "networks" (if last flake == "" then "default" else last flake) ]; };

  # network.nix goes as text, since a flake's evaluation is pure and could not read it.
  checker = builtins.readFile ./network.nix;
  evaluate = withConfiguration: part: io.evaluate (source // {
    apply = "network: ((${checker}) { withConfiguration = ${builtins.toJSON withConfiguration}; } network).${part}";
  });
  evaluateHosts = withConfiguration: each ({ name, ... }: lib.do [
    (step name "evaluating")
    (lib.map (host: { inherit host; }) (evaluate withConfiguration "hosts.${lib.strings.escapeNixString name}"))
  ]);

  # A host that cannot be evaluated may have any tag, so it stays, with its error.
  select = index:
    let
      known = genAttrs index.hosts (_: true);
      strangers = filter (name: !known ? ${name}) names;
      jobsFor = map (name: { inherit name; });
      hasTag = tag: job: hasEnded job || elem tag job.host.tags;
    in
    if strangers != [ ] then lib.fail "the network has no host '${head strangers}'"
    else if selectors == [ ] then lib.unit (jobsFor index.hosts)
    else if tags == [ ] then lib.unit (jobsFor (attrNames named))
    else lib.bind (evaluateHosts false (jobsFor index.hosts)) (jobs:
      let unused = filter (tag: !any (hasTag tag) jobs) tags; in
      if unused != [ ] then lib.fail "no host has the tag '${head unused}'"
      else lib.unit (filter (job: named ? ${job.name} || any (tag: hasTag tag job) tags) jobs));

  reading = what: action: lib.bind (lib.try action) (result:
    if result.success then lib.unit result.value else lib.fail "cannot read ${what}: ${result.error.message}");

  readJson = default: file: lib.bind (io.pathExists file) (exists:
    if exists then reading file (lib.bind (io.readFile file) lib.parse.json) else lib.unit default);

  # A killed run of the first release left its newest records in its lock's folder.
  remember = file: jobs: lib.bind (readJson { version = 1; hosts = { }; } file) (state:
    if state.version or null != 1 then lib.fail "${file} is not a state file of version 1"
    else each ({ name, ... }: lib.map (record: { remembered = record.generations or [ ]; })
      (readJson state.hosts.${name} or { } "${file}.lock/records/${name}")) jobs);
in
lib.do [
  { index = reading (source.file or "${source.flake}#${concatStringsSep "." source.attr}") (evaluate false "index"); }
  ({ index }: { jobs = lib.bind (select index) (evaluateHosts withConfiguration); })
  ({ index, jobs }: remember (if options.state != null then options.state else "${dirOf file}/${index.name}.state.json") jobs)
]
