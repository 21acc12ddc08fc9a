{ args, lib }: with lib; with import ./prelude.inc lib;
each [
  (sequence [ (io.print "a") (io.eprintln "b") (io.run [ "echo" "c" ]) (io.println /d) ])
  io.readLine
  io.readLine
  io.readLine
  (io.capture (sh "read line; echo \"the child read $line\""))
  io.readLine
  io.readStdin
  io.readLine
  io.readStdin
]
