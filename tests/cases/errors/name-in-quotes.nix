{ args, lib }: ({ a }: a) { a = 1; "b c" = 2; }
