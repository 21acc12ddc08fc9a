{ args, lib }: lib.io.println (lib.strings.removeSuffix ".c" 5)
