{ args, lib }:
lib.bracket (lib.io.println "acquired") (lib.io.println "released") (_: lib.io.println "used")
