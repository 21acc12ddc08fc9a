{ args, lib }: with lib; with import ./prelude.inc lib;
let
  names = [ "a.c" "b.c" "b.h" ".hidden.c" "café.c" "new\nline.c" "-dash.c" "src/x.c" "src/deep/y.c" "src/.git/z.c" "[old]/{a,b}.c" ];
in
do [
  (mapM (name: after (io.mkdir (dirOf "t/${name}")) (io.writeFile "t/${name}" "")) names)
  (io.symlink "src" "t/link")
  (io.symlink "loop" "t/loop")
  (mapM (pattern: after (io.print "${pattern}: ") (show (io.glob pattern))) [
    "t/*.c" "t/.*" "t/?.[ch]" "t/caf?.c" "t/[!a].c" "t/b.{c,h,x}" "t/{src/{x,y},a}.c" "t/**/*.c" "t/src/**" "t/**/" "t/*/"
    "t/*/x.c" "t/link/**/y.c" "**/deep/*" "t/**/**/y.c" "t/[old]/*" "t/[old]/{a,b}.c" "t/\\[old\\]" "t/a.c" "t/a.c/*"
    "t/nothing/*" "t/loop" "./t//src/../a.*" "/de[v]" "" "t/["
  ])
]
