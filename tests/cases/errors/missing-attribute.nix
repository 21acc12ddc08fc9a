{ args, lib }: lib.io.println { name = "x"; }.nmae
