#!/bin/sh
# A builder that prints all it can see. PATH holds only a static BusyBox.
# shellcheck disable=SC2154,SC3040,SC3014,SC3046,SC2016
try() {
  echo "\$ $*"
  "$@" 2>&1
  echo "status $?"
}
for stream in 0 1 2; do test -t $stream && echo "$stream is a terminal" >>seen; done
stty -a <&2 >>seen
exec >"$out"
cat seen
rm seen

try id
try hostname
try umask
try ulimit -c
try cat /proc/self/personality /etc/passwd /etc/group /etc/hosts
try grep -E '^(Cap(Prm|Eff)|NoNewPrivs|Seccomp:|SigBlk)' /proc/self/status
try ls /proc/self/fd
try ip -o addr
echo "process $$"
env | sort
# What is in /bin/.sh is ours alone, and /proc is the kernel's.
find / \( -path /proc -o -path /bin/.sh -o -path /bin/sh \) -prune -o -print | sort |
  while read -r file; do stat -c '%N %F %a' "$file"; done
try stat -c '%n %u %g' / /build /tmp /etc /nix/store

touch file
try chmod u+s file
try chmod g+s .
try chmod +t file
try chown 0 file
try mknod device c 1 3
for folder in "$HOME" /etc/new /bin/new /dev/new /dev/shm/new /tmp/new /nix/new /proc/new; do
  try mkdir "$folder"
done
try ln file /tmp/file
try "$attributes" file

try /bin/sh -c 'set -o pipefail; false | true'
try /bin/sh -c 'source /dev/null; [ a == a ] && [[ b == b ]] && echo "$0 ${0/bin/x} ${0:1:3}"'
try /bin/sh -c 'function f { local a=1; echo -e "$a\t2"; echo "\t"; }; f; cat <(echo 3)'
try /bin/sh -c 'echo .* {a,b} "${0/bin/&}"'
try /bin/sh -c 'echo "$@"' name '' 'two words'
try env LD_PRELOAD=/etc/passwd LD_LIBRARY_PATH=/tmp LD_TRACE_LOADED_OBJECTS=1 LD_DEBUG=all \
  /bin/sh -c 'env | grep LD | sort'
echo broken >/tmp/libc.so.6
try env LD_LIBRARY_PATH=/tmp /bin/sh -c 'echo "$LD_LIBRARY_PATH ${LD_PRELOAD-unset}"'
"$impure" 2>/dev/null
echo "a program of the host: status $?"
