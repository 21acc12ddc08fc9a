{ args, lib }: with lib; with import ./prelude.inc lib;
do [
  { kept = io.withTempDir (dir: after (io.writeFile "${dir}/f" "x") (unit dir)); }
  { failed = try (io.withTempDir (dir: after (io.run (sh "mkdir -p ${dir}/a/b; chmod 500 ${dir}/a")) (fail dir))); }
  ({ kept, failed }: show (mapM io.pathExists [ kept failed.error.message ]))
]
