{ args, lib }:
let user = { name = "a"; }; in lib.io.println user.nmae
