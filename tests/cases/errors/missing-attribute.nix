{ args, lib }:
lib.io.printline "hello"
