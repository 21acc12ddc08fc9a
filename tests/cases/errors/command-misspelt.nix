{ args, lib }: lib.io.run { argv = [ "true" ]; cdw = "/"; }
