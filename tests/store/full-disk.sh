#!/bin/sh
# Fills a small disk under a store, in a mount namespace of its own.
# shellcheck disable=SC2016 # The quoted text is Nix.
set -eux
mount -t tmpfs -o size=12m disk disk
store() { ./nix-exec --as nix-store --store ./disk "$@"; }
build() { ./nix-exec --as nix-build --store ./disk --no-out-link -E "with import ./prelude.nix; $1"; }
no_room() {
  if "$@" 2>said; then exit 1; fi
  grep -Eq 'No space left|disk is full|disk I/O error' said
}

head -c 5000000 /dev/zero >big
build middle
no_room store --add big
no_room build 'sh "big" {} "head -c 5000000 /dev/zero > $out"'
store --verify --check-contents

# Room runs out at each step of a build in turn, until there is enough.
pages=0
while
  cat /dev/zero >disk/filler || truncate -s "-$((pages * 4096))" disk/filler
  ! build 'bare "top" {} "echo ${middle} ${./prelude.nix} > $out"' 2>said
do
  grep -Eq 'No space left|disk is full|disk I/O error|I/O error' said
  rm disk/filler
  store --verify --check-contents
  pages=$((pages + 2))
done
[ "$pages" -gt 0 ]

# The collector works with no room at all, and makes some.
cat /dev/zero >>disk/filler || true
store --gc
[ -z "$(ls disk/nix/store)" ]
rm disk/filler
build middle
store --verify --check-contents
