{ args, lib }: lib.do [ { name = lib.unit "a"; } ({ nmae }: lib.io.println nmae) ]
