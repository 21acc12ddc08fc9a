{ args, lib }: lib.do [ (lib.unit 1) { a = lib.unit 1; b = lib.unit 2; } ]
