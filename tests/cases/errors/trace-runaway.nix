{ args, lib }:
let forever = n: forever (n + 1); in forever 0
