#!/usr/bin/env nix-script
#!build cp $SRC $OUT
#!interpreter python3
#!runtimeInputs python3

import sys

name: str = sys.argv[1] if len(sys.argv) > 1 else "world"
print(f"Hello from Python, {name}!")
