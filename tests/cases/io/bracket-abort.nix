{ args, lib }: with lib; with import ./prelude.inc lib;
bracket (unit 1) (_: io.println "released") (_: try (abort "not caught"))
