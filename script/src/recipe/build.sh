# shellcheck shell=sh disable=SC2154
SRC=$scriptAlias
if [ "$SRC" != "$scriptFile" ]; then
  [ -d "$(dirname "$SRC")" ] || ln -s "./${scriptFile%/*}" "${SRC%/*}"
  [ "${SRC##*/}" = "$scriptName" ] || cp -p "./$scriptFile" "$SRC"
fi
if [ -e bin ]; then OUT=nix-script-bin/$name; else OUT=bin/$name; fi
mkdir "${OUT%/*}"
export SRC OUT INPUT="$SRC" OUTPUT="$OUT"
(eval "$scriptBuild")
