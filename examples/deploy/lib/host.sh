# The host's half of the deployer. Each connection brings this file, some variables, and a few calls
# of these functions. README.md has the layout of $links, and what a kill leaves at each point.
#
# Descriptors carry the locks, so the kernel frees them when their last holder dies:
#   9  the host's lock
#   8  a switch's `outcome`, until the watcher ends
#   7  a switch's `trial`, until the new generation is healthy
# Locking 7 or 8 is how a connection waits for the watcher.
#
# shellcheck shell=sh disable=SC2154 # host.nix sets the variables.

work=$links/switch-$id
undoing=''

fail() {
  echo "$1" >&2
  exit 1
}

## Generations

# put NAME LINE: replaces a file in one step, which outlasts a power cut.
put() {
  printf '%s\n' "$2" >"$links/$1.new"
  sync "$links/$1.new"
  mv -f "$links/$1.new" "$links/$1"
  sync "$links"
}

read_state() {
  state=''
  [ ! -e "$links/state" ] || read -r state <"$links/state" || fail "$links/state is damaged"
}

# set_state CURRENT [TARGET]: the only step that begins or ends a switch.
set_state() {
  put state "$layout $*"
}

# keep NUMBER STORE-PATH RECORD
keep() {
  ln -sfn "$2" "$links/$1"
  put "$1.json" "$3"
}

# protect STORE-PATH: from the garbage collector, until it is a generation.
protect() {
  mkdir -p "$links"
  ln -sfn "$1" "$links/incoming-${1##*/}"
}

# prune OLDEST NEWEST: drops the other generations.
prune() {
  for link in "$links"/[0-9]*; do
    number=${link##*/}
    case $number in *[!0-9]*) continue ;; esac
    if [ "$number" -lt "$1" ] || [ "$number" -gt "$2" ]; then rm -f "$link" "$link.json"; fi
  done
}

# Prints a line for each fact, which standing.nix reads.
inspect() {
  for tool in flock setsid timeout; do
    "$tool" --version >/dev/null 2>&1 || fail "the host needs the '$tool' of util-linux or GNU coreutils"
  done
  [ ! -d "$root/nix/store" ] || echo store
  [ -d "$links" ] || return 0
  if [ -e "$links/lock" ]; then
    exec 9<"$links/lock"
    flock -ns 9 || echo busy
  fi
  [ -r "$links" ] || fail "$links cannot be read"
  read_state
  echo "state $state"
  for link in "$links/current" "$links"/[0-9]*; do
    if [ -L "$link" ] && [ -e "$link.json" ]; then
      read -r record <"$link.json"
      printf 'record %s\n' "$record"
    elif [ -L "$link" ]; then
      printf 'link %s %s\n' "${link##*/}" "$(readlink "$link")"
    fi
  done
  exec 9<&-
}

# lock STATE: takes the host, unless it has left the state on which the deployer made its plan.
lock() {
  mkdir -p "$links"
  exec 9>>"$links/lock"
  # Those who only inspect hold it for a moment.
  flock -w 2 9 || fail "another deployment holds the host's lock"
  read_state
  [ "$state" = "$1" ] || fail "another deployment has changed the host meanwhile"
  case $state in *' '*' '*) each_secret restore ;; esac
  forget_secrets
}

## Secrets
#
# A secret waits as FILE.deploy-new, and what it replaces as FILE.deploy-old: on its own file system,
# which may be in memory. $links/secrets lists the files. Only built-in commands get contents as words.

has() {
  case " $(stat -c "$1" "$file") " in *" $2 "*) ;; *) [ -z "$2" ] ;; esac
}

# compare_secret PATH OWNER GROUP MODE BASE64
compare_secret() {
  file=$root$1
  [ -f "$file" ] && has '%U %u' "$2" && has '%G %g' "$3" && has %03a "$4" &&
    [ "$(base64 -w0 "$file")" = "$5" ] || printf 'secret %s\n' "$1"
}

# stage_secret PATH OWNER GROUP MODE BASE64
stage_secret() {
  file=$root$1
  trap forget_secrets EXIT
  mkdir -p "${file%/*}/"
  discard
  [ ! -e "$file" ] || ln -PT "$file" "$file.deploy-old"
  printf '%s\n' "$file" >>"$links/secrets"
  (umask 077 && set -C && echo "$5" | base64 -d >"$file.deploy-new")
  [ -z "$2$3" ] || chown -h -- "$2${3:+:$3}" "$file.deploy-new"
  chmod "$4" "$file.deploy-new"
  sync "$file.deploy-new" "$links/secrets"
}

each_secret() {
  [ -e "$links/secrets" ] || return 0
  while IFS= read -r file; do "$1" || return 1; done <"$links/secrets"
}

place() { mv -fT "$file.deploy-new" "$file"; }
restore() { if [ -e "$file.deploy-old" ]; then ln -fPT "$file.deploy-old" "$file"; else rm -f "$file"; fi; }
discard() { rm -f "$file.deploy-new" "$file.deploy-old"; }

# The list goes first: to `restore`, a listed file with no old copy is one that was not there.
forget_secrets() {
  [ -e "$links/secrets" ] || return 0
  # shellcheck disable=SC2094
  { rm "$links/secrets" && while IFS= read -r file; do discard; done; } <"$links/secrets"
}

## Running a generation's code

was_told() {
  [ -z "$undoing" ] && [ -e "$work/$1" ]
}

# Runs a command that `tell` may end. We write the job and then look for a word, and `tell` does
# the reverse, so one of the two sees the other.
interruptibly() {
  "$@" &
  job=$! status=0
  [ -n "$undoing" ] || echo "$job" >"$work/job"
  if was_told confirm || was_told abort; then kill "$job" || true; fi
  wait "$job" || status=$?
  # What was cut short may have left others in its process group.
  [ "$status" -lt 124 ] || kill -s KILL -- "-$job" 2>/dev/null || true
  true >"$work/job"
  return "$status"
}

# run WHAT STORE-PATH CODE: sets $problem if it fails. `timeout` has our locks, so the host stays
# locked while the code runs even if we are killed. The code has not, or a server that it starts would.
run() {
  rm -f "$work/log"
  # shellcheck disable=SC2016
  interruptibly env host="$host" root="$root" configuration="$root/nix/store/${2##*/}" \
    timeout -k 2 "$timeout" sh -c 'exec sh -ec "$1" 7>&- 8>&- 9>&-' sh "$3" >"$work/log" 2>&1 && return 0
  said=$(tail -n 20 "$work/log")
  problem="$1 failed with status $status${said:+: $said}"
  [ "$status" != 124 ] || problem="$1 timed out${said:+: $said}"
  ! was_told abort || problem=interrupted
  return 1
}

# await_health STORE-PATH CODE
await_health() {
  left=$attempts
  until run 'the health check' "$1" "$2"; do
    left=$((left - 1))
    if [ "$left" -le 0 ] || was_told abort; then return 1; fi
    sleep 1
  done
}

# check_health STORE-PATH CODE: prints the problem, if there is one.
check_health() {
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  run 'the health check' "$1" "$2" || printf '%s\n' "$problem"
}

## The watcher
#
# It carries out one switch, from generation $from to $to, and needs no connection. What it prints
# is the outcome: a sentence, and a word on the last line.

watch() {
  set_state "$from" "$to"
  each_secret place || undo 'the secrets could not be placed'
  run activation "$new" "$new_activate" || undo "$problem"
  await_health "$new" "$new_check" || undo "$problem"
  echo ready >&7 || undo 'the host could not ask to be confirmed'
  exec 7>&-
  interruptibly sleep "$confirm_timeout" 2>/dev/null || true
  ! was_told abort || undo interrupted
  was_told confirm || undo 'the deployer did not confirm in time'
  settle "$to" "$new" "$oldest"
  rm -f "$links"/incoming-*
  conclude switched "now at generation $to"
}

# undo REASON. It is called and not trapped: bash runs an EXIT trap also in a job that is killed as it starts.
undo() {
  printf '%s; ' "$1" || true
  undoing=yes problem='the secrets could not be put back'
  [ "$from" != 0 ] || conclude unfinished 'there is no earlier generation to return to'
  { each_secret restore && run activation "$old" "$old_activate"; } ||
    conclude unfinished "rolling back failed too: $problem"
  settle "$from" "$old" 0
  await_health "$old" "$old_check" || conclude rolled-back "rolled back to generation $from, but $problem"
  conclude rolled-back "rolled back to generation $from"
}

# settle NUMBER STORE-PATH OLDEST: ends the switch on that generation.
settle() {
  ln -sfn "$2" "$links/current"
  set_state "$1"
  forget_secrets
  prune "$3" "$1"
}

conclude() {
  printf '%s\n' "$2" "$1"
  exit 0
}

## Talking to the watcher

# Starts it in a session of its own, and hands it the lock.
begin() {
  rm -rf "$links"/switch-*
  mkdir "$work"
  printf '%s\n' "$program" >"$work/program"
  exec 7>>"$work/trial" 8>>"$work/outcome"
  flock 7
  flock 8
  trap - EXIT
  # shellcheck disable=SC2016
  (setsid sh -ec '. "$1"; watch' sh "$work/program" >&8 2>&8 &)
  await_trial
}

# Open files can be read even when the next switch has cleared this one away.
attach() {
  [ -d "$work" ] || conclude unknown 'the switch never began, or another has followed it'
  exec 7<"$work/trial" 8<"$work/outcome" 9>&-
}

# Prints `ready` once the new generation is healthy, or else the outcome.
await_trial() {
  attach
  flock -s 7
  if read -r _ <&7; then echo ready; else flock -s 8 && cat <&8; fi
}

# tell confirm|abort: prints the outcome. To say it twice does no harm.
tell() {
  attach
  if ! flock -ns 8; then
    { true >"$work/$1" && read -r job <"$work/job" && kill "$job"; } 2>/dev/null || true
  fi
  flock -s 8 && cat <&8
}
