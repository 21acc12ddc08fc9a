#!/usr/bin/env nix-script
#!build sed 's/^#!.*//' $SRC > main.c && cc -O2 -o $OUT main.c

#include <stdio.h>

int main(int argc, char **argv) {
    printf("Hello from C, %s!\n", argc > 1 ? argv[1] : "world");
    return 0;
}
