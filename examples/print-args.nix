#!/usr/bin/env nix-exec
# Prints its arguments, one a line, through a C++ plugin that it compiles on the first run.
{ args, lib }:
let
  host = import <nix-exec/host>;

  source = builtins.toFile "print-args.cc" ''
    #include <iostream>
    #include <nix-exec.h>
    #include <string_view>

    static void print_line(const char *start, unsigned int size, void *) {
        std::cout << std::string_view(start, size) << '\n';
    }

    // With NULL for a context, any error fails the whole call.
    NIXEXEC_FUNCTION(print) {
        unsigned int count = nix_get_list_size(nullptr, args[0]);
        for (unsigned int index = 0; index < count; index++) {
            nix_value *item = nix_get_list_byidx(nullptr, args[0], state, index);
            nix_get_string(nullptr, item, print_line, nullptr);
            nix_value_decref(nullptr, item);
        }
        nix_init_null(context, ret);
    }
  '';

  plugin = host.runCommand "print-args.so" { } ''
    c++ -std=c++17 -shared -fPIC -I ${lib.configuration.prefix + "/include"} ${source} -o $out
  '';
in
lib.dlopen plugin "print" [ args ]
