{ args, lib }:
let a = 1 in a
