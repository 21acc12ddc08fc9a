{ args, lib }:
assert builtins.length args == 1; lib.unit null
