# shellcheck shell=sh disable=SC2154,SC2016
refuse() { printf '%s\n' "$1" >&2 && exit 1; }
quote() { printf "'%s' " "$(printf %s "$1" | LC_ALL=C sed "s/'/'\\\\&'/g")"; }

[ -e "$OUT" ] || refuse 'the build command must write to $OUT'
mkdir -p "$out/nix-support"

files=${scriptFiles:+$out/usr/share/$name}
printf '%s\n' "$scriptFiles" | while IFS= read -r pattern && [ -n "$pattern" ]; do
  # shellcheck disable=SC2086
  if [ -e "./$pattern" ]; then set -- "./$pattern"; else IFS= && set -- ./$pattern; fi
  [ -e "${1-}" ] || refuse "the build root has no runtime file '$pattern'"
  mkdir -p "$files"
  cp -R "$@" "$files/"
done

mv "${OUT%/*}" "$out/bin"
program=$out/bin/.$name
mv "$out/bin/$name" "$program"
if [ -n "$scriptInterpreter" ]; then
  eval "set -- $scriptInterpreter"
  found=$(PATH=$scriptPath${scriptPath:+:}$PATH && command -v "$1") ||
    refuse "cannot find the interpreter '$1'; add its package to runtimeInputs"
  shift
  set -- "$found" "$@" "$program"
else
  [ -x "$program" ] || refuse 'make $OUT executable, or name an interpreter'
  IFS= read -r first <"$program" || true
  case $first in '#!'*[/\ ]nix-script*) refuse '$OUT would start nix-script again; name an interpreter' ;; esac
  set -- "$program"
fi

# nix-script starts the program from this list, and everybody else through the wrapper.
printf '%s\0' "$scriptPath" "$files" "$@" >"$out/nix-support/nix-script-launch"
{
  echo "#!$builder"
  printf 'case ${SCRIPT_FILE##*/} in %s) ;; *) export SCRIPT_FILE="$0" ;; esac\n' "$(quote "$scriptName")"
  [ -z "$scriptPath" ] || echo "export PATH=$scriptPath\${PATH:+:\$PATH}"
  [ -z "$files" ] || echo "export RUNTIME_FILES_ROOT=$files"
  printf 'exec '
  for word; do quote "$word"; done
  echo '"$@"'
} >"$out/bin/$scriptName"
chmod +x "$out/bin/$scriptName"
