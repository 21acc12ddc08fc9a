#!/usr/bin/env nix-script-bash
#!runtimeInputs coreutils
# shellcheck shell=bash
set -euo pipefail

cat <<<"Hello from bash, ${1:-world}!"
