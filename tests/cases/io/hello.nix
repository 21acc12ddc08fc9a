{ args, lib }: lib.io.println "hello, ${toString (builtins.tail args)}"
