#!/usr/bin/env nix-script
#!buildInputs rustc
#!build sed 's/^#!.*//' $SRC > main.rs && rustc --edition 2021 -O -o $OUT main.rs

fn main() {
    let name = std::env::args().nth(1).unwrap_or_else(|| "world".into());
    println!("Hello from Rust, {name}!");
}
