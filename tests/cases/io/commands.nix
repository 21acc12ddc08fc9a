{ args, lib }: with lib; with import ./prelude.inc lib;
do [
  (each [
    (io.run [ "printf" "%s|" "a b" "$HOME" "`x`; y" "" 5 /a/path "\n" ])
    (io.run (sh "exit 3"))
    (io.run (sh "kill -9 $$"))
    (io.run [ "./no-such-program" ])
    (io.run { argv = [ "true" ]; cwd = "nowhere"; })
    (io.capture (sh "echo out; echo err >&2; exit 2"))
    (io.capture (sh "kill -15 $$"))
    (io.capture { argv = sh "cat; pwd; echo $A \${HOME-unset}"; stdin = "in\n"; cwd = "/"; env = { A = 1; HOME = null; }; })
    (io.capture { argv = [ "/usr/bin/env" ]; clearEnv = true; env.ONLY = "this"; })
    (lib.map (ended: builtins.stringLength (ended.stdout + ended.stderr))
      (io.capture (sh "head -c 3000000 /dev/zero >&2; head -c 3000000 /dev/zero")))
    (io.exec [ "./no-such-program" ])
  ])
  (io.exec { argv = sh "cat; exit 9"; stdin = "replaced\n"; })
  (io.println "never")
]
