{ args, lib }: lib.io.println (lib.max "a" "b")
