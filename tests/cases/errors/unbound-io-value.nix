{ args, lib }: lib.io.println (lib.io.capture [ "true" ]).stdout
