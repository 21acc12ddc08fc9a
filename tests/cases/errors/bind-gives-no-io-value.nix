{ args, lib }:
lib.bind (lib.unit 1) (n: n + 1)
