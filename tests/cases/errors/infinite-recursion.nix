{ args, lib }:
let a = b + 1; b = a + 1; in lib.io.exit a
