# A job is what is known of one host so far: its `name`, and whatever each step has added. It has
# ended once it has a `state`, and a `text` that says the same to a person.
lib: options:
let
  inherit (builtins) all;
  inherit (lib) io;

  # nix-exec may be showing a build or a copy there.
  eraseLine = builtins.fromJSON ''"\r\u001b[K"'';
in
rec {
  hasEnded = job: job ? state;
  isGood = job: builtins.elem (job.state or null) [ null "absent" "healthy" "unchanged" "planned" "switched" ];
  end = state: text: lib.unit { inherit state text; };
  skip = why: map (job: { state = "skipped"; text = "not switched, since ${why}"; } // job);

  # Only a terminal is told.
  step = name: doing: lib.bind io.isTerminal (is: lib.when is.stderr (io.eprintln "${eraseLine}${name}: ${doing}"));

  # Runs `work` side by side for the jobs that have not ended, and adds what it yields to each. One
  # host's failure must not cancel the others, so it becomes that host's state.
  each = work: jobs: lib.parallel options.parallel (map (job:
    if hasEnded job then lib.unit job
    else lib.map (result: job // result.value or { state = "failed"; text = result.error.message; }) (lib.try (work job))
  ) jobs);

  # Prints the results, and ends the script.
  report = jobs:
    let
      byName = lib.lists.sortOn (job: job.name) jobs;
      kinds = builtins.partition (job: job.state != "skipped") byName;
      line = job: "${job.name}: ${builtins.replaceStrings [ "\n" ] [ "\n  " ] job.text}\n";
      entry = job: { inherit (job) name; value = { inherit (job) state text; ok = isGood job; } // job.details or { }; };
    in
    lib.do [
      (io.print (
        if options.json then "${builtins.toJSON { version = 1; hosts = builtins.listToAttrs (map entry jobs); }}\n"
        else lib.strings.concatMapStrings line (kinds.right ++ kinds.wrong)))
      (lib.when (!all isGood jobs) (io.exit 1))
    ];
}
