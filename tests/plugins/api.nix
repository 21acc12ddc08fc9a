# usage: api.nix PLUGIN, which is api.c compiled.
{ args, lib }:
with import ./expect.nix lib;
let
  c = lib.dlopen (builtins.elemAt args 1);
  now = lib.builtins.unsafe-perform-io;
  host = import <nix-exec/host>;

  data = {
    numbers = [ 0 (-1) 9223372036854775807 1.5 ];
    strings = [ "" "é\n\${x}" ];
    zebra = { b = true; a = false; "" = null; };
    path = /a/b;
    empty = [ [ ] { } ];
  };
  misuse = how: message: fails "plugin" message (c "misuse" [ how ]);
  label = text: now (c "label" [ text ]);

  file = builtins.toFile "file" "written";
  built = host.runCommand "built" { outputs = [ "out" "dev" ]; } "printf one >$out; printf two >$dev";
  plain = builtins.unsafeDiscardStringContext;
  contextOf = written: lib.map (it: builtins.getContext (toString it)) (c "label" [ "x" written ]);
in
all {
  everyTypeCrossesBothWays = yields data (c "copy" [ data ]);
  functionsCross = yields 3 (lib.map (f: f 2) (c "copy" [ (n: n + 1) ]));
  ioValuesCross = yields 5 (lib.join (c "copy" [ (lib.unit 5) ]));
  noArguments = yields 0 (c "count_arguments" [ ]);
  argumentsAreNotForced = yields 20 (c "count_arguments" (builtins.genList (_: abort "forced") 20));
  forcingChangesTheType = yields { before = "a thunk"; after = "an integer"; } (c "type_names" [ (builtins.length args) ]);
  attribute = yields 1 (c "attribute" [ { a = 1; b = abort "forced"; } "a" ]);
  missingAttribute = fails "plugin" "nix_get_attr_byname: attribute 'b' missing" (c "attribute" [ { } "b" ]);
  cycle = yields 7 (lib.map (it: it.self.self.n) (c "cycle" [ ]));
  deep = yields [ true false ] (lib.mapM (it: c "deep" [ it ]) [ data { a = [ (throw "no") ]; } ]);
  call = yields 2 (c "call" [ (n: n + 1) 1 ]);
  callFunctor = yields 4 (c "call" [ { __functor = self: n: n + 1; } 3 ]);
  callWithThree = yields "abc" (c "call3" [ (a: b: c: a + b + c) "a" "b" "c" ]);
  callBackIntoThePlugin = yields 2 (c "call" [ (n: now (c "call" [ (m: m + n) 1 ])) 1 ]);
  evaluate = yields [ 3 /some/file ] (c "evaluate" [ "[ (1 + 2) ../file ]" ]);
  applyWaits = yields [ "result" ] (lib.map builtins.attrNames (c "lazily" [ abort "forced" ]));
  apply = yields { result = "1"; } (c "lazily" [ toString 1 ]);

  keptValuesSurviveCollection = yields (builtins.genList toString 50) (lib.do [
    (lib.bind (lib.unit 50) (n: c "keep" [ (builtins.genList toString n) ]))
    (c "collected" [ ])
    (lib.map (builtins.genList (n: "garbage ${toString n}")) (lib.unit 200))
    (c "take" [ ])
  ]);
  primop = yields 101 (lib.map (f: f 1) (c "adder" [ 1 100 ]));
  partialPrimop = yields [ 121 122 ] (lib.map (f: map (f 1 2 3 4 5) [ 6 7 ]) (c "adder" [ 6 100 ]));
  primopIsAFunction = yields "lambda" (lib.map builtins.typeOf (c "adder" [ 2 0 ]));
  primopOfNoArguments = fails "plugin" "nix_alloc_primop: a function cannot take 0 arguments" (c "adder" [ 0 0 ]);
  # A stale word on the stack may keep a few.
  deadValuesAreFinalized = satisfies (it: it.value >= 90) (c "collected" [ ]);
  finalizersWaitForNixCode = yields { alone = true; listed = false; second = null; } (c "finalized" [ ]);

  externalData = yields "a" (lib.bind (c "label" [ "a" ]) (it: c "unlabel" [ it ]));
  externalCopy = yields "a" (c "unlabel" [ (now (c "copy" [ (label "a") ])) ]);
  externalOfOurs = yields null (c "unlabel" [ (lib.unit 1) ]);
  externalType = yields "label" (lib.unit (builtins.typeOf (label "a")));
  externalString = yields "a" (lib.unit (toString (label "a")));
  externalEquality = yields [ true false false ] (lib.unit (map (it: label "a" == it) [ (label "a") (label "b") (lib.unit 1) ]));
  externalJson = yields ''[{"a":1,"b":2}]'' (lib.unit (builtins.toJSON [ (label ''{ "b": 2, "a": 1 }'') ]));
  externalInMessages = fails "plugin" "nix_get_int: expected an integer but found a label: label a" (c "careless" [ (label "a") ]);
  externalPathContext = yields (builtins.getContext file) (contextOf (baseNameOf file));
  externalOutputContext = yields (builtins.getContext "${built.dev}") (contextOf "!dev!${baseNameOf built.drvPath}");
  externalClosureContext = yields (builtins.getContext built.drvPath) (contextOf "=${baseNameOf built.drvPath}");

  ownError = fails "plugin" "no luck" (c "fail" [ "no luck" ]);
  unsetResult = fails "plugin" "the plugin function 'nothing' set neither its result nor an error" (c "nothing" [ ]);
  throwKeepsItsKind = fails "throw" "thrown" (c "call" [ throw "thrown" ]);
  unheededWrongType = fails "plugin" ''nix_get_int: expected an integer but found a string: "a"'' (c "careless" [ "a" ]);
  unheededThrow = fails "throw" "thrown" (c "careless" [ (throw "thrown") ]);
  heededWrongType = yields (-1) (c "careful" [ "a" ]);
  gettersForce = yields 4 (c "careless" [ (builtins.length [ args args ]) ]);
  caught = yields { code = -4; message = "error: thrown"; info = "thrown"; name = "nix::ThrownError"; } (c "caught" [ (throw "thrown") ]);
  timeoutIsNotSwallowed = failsLike "timeout" ".*" (lib.timeout 0.05 (c "stubborn" [ (_: null) ]));

  misusedNull = misuse "null" "nix_value_force: the nix_value is NULL";
  misusedString = misuse "null string" "nix_init_string: the string is NULL";
  misusedEmpty = misuse "empty" "nix_copy_value: the nix_value has not been initialised";
  misusedTwice = misuse "twice" "nix_init_null: the nix_value is initialised already";
  misusedBorrowed = misuse "borrowed" "nix_value_decref: the object is only borrowed";
  misusedReleased = misuse "released" "nix_init_null: the nix_value has been released, or never was one";
  misusedKind = misuse "kind" "nix_init_null: the pointer is no nix_value";
  misusedInsert = misuse "insert" "nix_list_builder_insert: the index is 2, but the size is 2";
  misusedHole = misuse "hole" "a plugin made a list without inserting this item";
  misusedIndex = misuse "index" "nix_get_list_byidx: the index is 2, but the size is 2";
  misusedSize = misuse "huge" "nix_make_list_builder: the size 18446744073709551615 does not fit an unsigned int";
  misusedWithoutContext = misuse "no context" ''nix_get_path_string: expected a path but found a string: "no context"'';
  misusedThread = misuse "thread" "nix_alloc_value: no script is running on this thread";

  realise = yields { text = "${file} ${built.dev}"; file = "written"; built-dev = "two"; } (c "realise" [ "${file} ${built.dev}" false ]);
  realiseAsImport = yields { text = "${built}"; built = "one"; } (c "realise" [ built true ]);
  storeBuild = yields { out = "${built}"; dev = "${built.dev}"; } (c "build" [ (plain built.drvPath) ]);
  storeBadPath = failsLike "store" ".*/etc/passwd.*" (c "build" [ "/etc/passwd" ]);
  storeCopy = lib.io.withTempDir (folder:
    yields { before = false; after = true; uri = "local://${folder}"; dir = builtins.storeDir; version = builtins.nixVersion; } (
      c "copy_to" [ folder (builtins.toFile "late" "made in the call: ${file}") ]
    )
  );

  settings = yields [ builtins.currentSystem "" ] (lib.mapM (name: c "setting" [ name ]) [ "system" "substituters" ]);
  unknownSetting = fails "plugin" "nix_setting_get: the setting 'x' has not been given a value" (c "setting" [ "x" ]);
  version = yields builtins.nixVersion (c "version" [ ]);
  commandLine = yields (builtins.elemAt args 1) (c "last_word" [ ]);
}
