# Plugins whose libraries are in the store, found in each way that the system's loader knows.
{ args, lib }:
with import ./expect.nix lib;
let
  host = import <nix-exec/host>;
  compile = name: source: flags: host.runCommand name { inherit source; } ''
    mkdir -p $out/lib
    printf %s "$source" | cc -shared -fPIC -x c - -x none -Wl,--no-as-needed ${flags} -o $out/lib/lib${name}.so
  '';
  # Each case has names of its own, since a process has one library of a name.
  leaf = name: compile name "int ${name}(void) { return 42; }";
  link = library: "-L${library}/lib -l${library.name} -Wl,-rpath,${library}/lib";
  plugin = name: flags: compile "plugin" ''
    int ${name}(void), nix_init_int(void *, void *, long);
    void answer(void *data, void *context, void *state, void *args, void *ret) { nix_init_int(context, ret, ${name}()); }
  '' flags;
  load = plugin: lib.dlopen "${plugin}/lib/libplugin.so" "answer" [ ];
  answers = name: flags: yields 42 (load (plugin name flags));
  links = name: target: host.runCommand name { } "mkdir -p $out/lib; ln -s ${target} $out/lib/";
in
all {
  soname = answers "a" (link (leaf "a" "-Wl,-soname,liba.so"));
  noSoname = answers "b" (link (leaf "b" ""));
  wholePath = answers "c1" "${leaf "c1" ""}/lib/libc1.so";
  chain = answers "d" (link (compile "d" "int e(void); int d(void) { return e(); }" (link (leaf "e" ""))));
  inheritedRpath =
    let g = leaf "g" "";
    in answers "f" "${link (compile "f" "int g(void); int f(void) { return g(); }" "-L${g}/lib -lg")} -Wl,-rpath,${g}/lib,--disable-new-dtags";
  throughLinks = answers "h" (link (links "h" "${leaf "h" ""}/lib/libh.so"));
  origin = let i = leaf "i" ""; in answers "i" "-L${i}/lib -li -Wl,-rpath,'$ORIGIN/../../${baseNameOf i}/lib'";
  underlinked = answers "j" "${link (compile "j" "int k(void); int j(void) { return k(); }" "")} ${link (leaf "k" "")}";
  versioned = answers "l" (link (leaf "l" "-Wl,-soname,libl.so,--default-symver"));
  pluginThroughLink = yields 42 (load (links "link" "${plugin "n" (link (leaf "n" ""))}/lib/libplugin.so"));
  # This one would not work as a C library.
  loadedLibrariesStay = answers "o" "${link (leaf "o" "")} -Wl,-rpath,${host.runCommand "libc" { } "mkdir $out; cp ${compile "abort" "void abort(void); __attribute__((constructor)) void start(void) { abort(); }" ""}/lib/* $out/libc.so.6"}";
  missingLibrary = failsLike "plugin" "cannot load the plugin '.*': libp.so: cannot open shared object file.*" (load (plugin "p" "-L${leaf "p" ""}/lib -lp"));
  missingSymbol = failsLike "plugin" "cannot load the plugin '.*undefined symbol: q" (load (plugin "q" ""));
}
