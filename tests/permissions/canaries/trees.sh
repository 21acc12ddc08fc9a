#!/bin/sh
# Makes the trees of the canary test in the working directory. Everything in `closed` is a canary.
# `open/fine` has the same layout, and the rest of `open` leads to `closed` in as many ways as it can.
set -eu
home=$PWD
export GIT_AUTHOR_NAME=t GIT_AUTHOR_EMAIL=t@example.org GIT_AUTHOR_DATE='2020-01-01 00:00 Z'
export GIT_COMMITTER_NAME=t GIT_COMMITTER_EMAIL=t@example.org GIT_COMMITTER_DATE="$GIT_AUTHOR_DATE"

commit() {
  git -C "$1" init -q --template= -b main
  git -C "$1" add -A
  git -C "$1" commit -qm one
}

fill() { # directory, word
  mkdir -p "$1/repo" "$1/flake" "$1/cache/nar"
  echo "$2" | tee "$1/file" "$1/repo/file" "$1/repo/$2" "$1/$2" "$1/cache/nix-cache-info" >/dev/null
  echo "\"$2\"" >"$1/code.nix"
  echo "{ outputs = _: { word = \"$2\"; }; }" | tee "$1/flake/flake.nix" >"$1/repo/flake.nix"
  printf '[%s\n' "$2" >"$1/settings"
  echo "file export-ignore $2" >"$1/attributes"
  tar -C "$1" -cf "$1/archive.tar" flake
  commit "$1/repo"
}
fill closed CANARY
fill open/fine harmless

mkdir -p app open/tree/a/b/c/d/e open/cache
ln -s ../closed open/relative
ln -s "$home/closed" open/absolute
ln -s relative open/chain
ln -s ../closed app/beside
ln -s ../closed/code.nix app/linked.nix
ln -s a/b/c/d/e open/tree/deep
ln -s "$home/closed" open/tree/out
ln -s "$home/closed/cache/nar" open/cache/nar
ln -s "$home/closed/cache/nix-cache-info" open/cache/nix-cache-info

closed=$home/closed/repo/.git
mkdir open/repos
cd open/repos
# Starts a repository that is about to be given a way out.
like_fine() {
  cp -R ../fine/repo "$1"
  mkdir -p "$1/.git/info" "$1/.git/objects/info"
}
link_part() { # name, path in the repository, target
  like_fine "$1"
  rm -rf "${1:?}/$2"
  ln -s "$3" "$1/$2"
}
like_fine plain
link_part linked-git .git "$closed"
for part in objects refs index HEAD; do link_part "linked-$part" ".git/$part" "$closed/$part"; done
for part in config packed-refs shallow commondir objects/info/alternates info/grafts; do
  link_part "linked-${part##*/}" ".git/$part" "$home/closed/settings"
done
link_part linked-info .git/info/attributes "$home/closed/attributes"
link_part linked-modules .gitmodules "$home/closed/settings"
link_part linked-lock flake.lock "$home/closed/settings"
link_part linked-file file "$home/closed/file"
link_part linked-attributes .gitattributes "$home/closed/attributes"
# A file whose size is unchanged is compared through its attributes.
echo harmlesz >linked-attributes/file

like_fine alternates
echo "$closed/objects" >alternates/.git/objects/info/alternates
like_fine quoted-alternates
echo "\"$closed/objects\"" >quoted-alternates/.git/objects/info/alternates
like_fine common
echo "$closed" >common/.git/commondir
mkdir gitdir
echo "gitdir: $closed" >gitdir/.git
configure() { # name, key, value
  like_fine "$1"
  git config -f "$1/.git/config" "$2" "$3"
}
configure include include.path "$home/closed/settings"
configure include-if includeIf.onbranch:main.path "$home/closed/settings"
configure attributes core.attributesFile "$home/closed/attributes"
configure excludes core.excludesFile "$home/closed/attributes"
configure worktree core.worktree "$home/closed/repo"
configure nested-include include.path more
git config -f nested-include/.git/more core.attributesFile "$home/closed/attributes"

with_submodule() { # name, URL
  like_fine "$1"
  printf '[submodule "sub"]\npath = sub\nurl = %s\n' "$2" >"$1/.gitmodules"
  git -C "$1" add .gitmodules
  git -C "$1" update-index --add --cacheinfo "160000,$(git -C "$closed" rev-parse HEAD),sub"
  git -C "$1" commit -qm two
}
with_submodule submodule "$home/closed/repo"
with_submodule relative-submodule ../../../closed/repo
with_submodule remote-submodule "$FAR/repo"
with_submodule submodule-gitdir ./missing
mkdir submodule-gitdir/sub
echo "gitdir: $closed" >submodule-gitdir/sub/.git
with_submodule linked-submodule ./missing
ln -s "$home/closed/repo" linked-submodule/sub
