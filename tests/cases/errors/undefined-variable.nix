{ args, lib }:
let greeting = "hello"; in lib.io.println greting
