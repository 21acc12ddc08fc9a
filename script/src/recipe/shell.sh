# shellcheck shell=sh disable=SC2154,SC2016
mkdir -p "$out/nix-support"
printf '%s\0' "" "" "$scriptShell" "$out/rc" >"$out/nix-support/nix-script-launch"
{
  echo 'if [[ $- == *i* && $IN_NIX_SHELL != pure && -e ~/.bashrc ]]; then . ~/.bashrc; fi'
  echo 'if [[ $IN_NIX_SHELL == pure ]]; then outerPath=; else outerPath=$PATH; fi'
  (
    # These describe the sandbox or this derivation, and not the packages.
    unset HOME NIX_BUILD_TOP NIX_ENFORCE_PURITY NIX_LOG_FD NIX_REMOTE NIX_SSL_CERT_FILE OLDPWD PWD \
      SHELL SHLVL SSL_CERT_FILE TEMP TEMPDIR TERM TMP TMPDIR TZ buildCommand name out scriptShell
    export -p
  )
  echo 'PATH=$PATH${outerPath:+:$outerPath}'
  echo 'unset outerPath'
  printf '%s\n' 'if [[ $- == *i* ]]; then PS1="[nix-script:\w]\\$ "; fi'
} >"$out/rc"
