{ args, lib }:
lib.do [
  (lib.io.println "a")
