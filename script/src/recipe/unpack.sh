# shellcheck shell=sh disable=SC2154
if [ -d "$src" ]; then
  cp -R "$src/." source
else
  mkdir source
  cp "$src" "source/$scriptFile"
fi
chmod -R u+w source
