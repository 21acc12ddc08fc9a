//! Every effect and every builtin is either refused here, or listed as needing nothing.

use std::collections::BTreeSet;

use super::{assert_refused, forcing, home, restricted};
use crate::support::Run;

const READ: &str = "read=~/closed";
const WRITE: &str = "write=~/closed";

/// Each with its arguments, and the flag that its refusal names.
const EFFECTS: &[(&str, &str, &str)] = &[
    ("dlopen", "file \"f\" [ ]", "dlopen=~/closed/file"),
    ("lib.builtins.fetchgit", "{ url = folder; rev = \"HEAD\"; }", READ),
    ("lib.builtins.reexec", "file", "run=~/closed/file"),
    ("io.appendFile", "file \"\"", WRITE),
    ("io.build", "drv", "build"),
    ("io.capture", "[ \"true\" ]", "run=true"),
    ("io.chmod", "\"777\" file", WRITE),
    ("io.copy", "file \"closed/new\"", "read=~/closed/file --allow write=~/closed/new"),
    ("io.copyClosure", "\"file://${toString folder}\" (builtins.toFile \"a\" \"\")", WRITE),
    ("io.exec", "[ \"true\" ]", "run=true"),
    ("io.foldLines", "(_: unit) 0 file", READ),
    ("io.getEnv", "\"HOME\"", "env=HOME"),
    ("io.glob", "\"closed/*\"", READ),
    ("io.http", "{ url = \"http://127.0.0.1:1\"; }", "net=127.0.0.1:1"),
    ("io.mkdir", "\"closed/a/b\"", "write=~/closed/a"),
    ("io.output", "[ \"true\" ]", "run=true"),
    ("io.pathExists", "file", READ),
    ("io.queryClosure", "\"ssh-ng://me@127.0.0.1:1\" [ ]", "net=127.0.0.1:1"),
    ("io.readDir", "folder", READ),
    ("io.readFile", "file", READ),
    ("io.readText", "file", READ),
    ("io.realPath", "file", READ),
    ("io.remove", "file", WRITE),
    ("io.removeTree", "folder", WRITE),
    ("io.rename", "file \"closed/new\"", WRITE),
    ("io.run", "[ \"true\" ]", "run=true"),
    ("io.stat", "file", READ),
    ("io.symlink", "\"a\" file", WRITE),
    ("io.which", "\"true\"", "run=true"),
    ("io.withLock", "file (unit 1)", WRITE),
    ("io.withProcess", "[ \"true\" ] unit", "run=true"),
    ("io.withTempDir", "unit", "write=~/open"),
    ("io.writeFile", "file \"\"", WRITE),
    ("io.writeFileWith", "{ } file \"\"", WRITE),
];

const BUILTINS: &[(&str, &str, &str)] = &[
    ("builtins.fetchGit", "folder", READ),
    ("builtins.fetchTarball", "\"file://${toString file}\"", READ),
    ("builtins.fetchTree", "{ type = \"path\"; path = toString folder; }", READ),
    ("builtins.fetchurl", "\"http://127.0.0.1:1/a\"", "net=127.0.0.1:1"),
    ("builtins.filterSource", "(_: _: true) folder", READ),
    ("builtins.findFile", "[ { path = toString folder; } ] \"file\"", READ),
    ("builtins.getEnv", "\"HOME\"", "env=HOME"),
    ("builtins.getFlake", "(toString folder)", READ),
    ("builtins.hashFile", "\"md5\" file", READ),
    ("builtins.import", "drv", "build"),
    ("builtins.path", "{ path = file; }", READ),
    ("builtins.pathExists", "file", READ),
    ("builtins.readDir", "folder", READ),
    ("builtins.readFile", "file", READ),
    ("builtins.readFileType", "file", READ),
    ("builtins.scopedImport", "{ } file", READ),
    ("builtins.storePath", "(builtins.unsafeDiscardStringContext drv.outPath)", "build"),
];

/// They use the standard streams, the clock and the store, or run what is held to the grants itself.
const FREE_EFFECTS: &str = "addDerivation cwd eprintln evaluate exit isTerminal now print println \
    readLine readStdin showDerivation sleep";
const FREE_IN_LIB: &str = "attrsets bind bracket builtins builtins.unsafe-perform-io cli \
    configuration do fail foldM io join lists map mapM parallel parse race retry sequence strings \
    time timeout try unit when";
/// A path that one of these copies to the store is refused as it is for `builtins.path`.
/// `fetchMercurial` only says that it is not supported.
const FREE_BUILTINS: &str = "abort add addDrvOutputDependencies addErrorContext all any \
    appendContext attrNames attrValues baseNameOf bitAnd bitOr bitXor break builtins catAttrs ceil \
    compareVersions concatLists concatMap concatStringsSep convertHash currentSystem currentTime \
    deepSeq derivation derivationStrict dirOf div elem elemAt false fetchMercurial filter flakeRefToString floor \
    foldl' fromJSON fromTOML functionArgs genList genericClosure getAttr getContext groupBy hasAttr \
    hasContext hashString head intersectAttrs isAttrs isBool isFloat isFunction isInt isList isNull \
    isPath isString langVersion length lessThan listToAttrs mapAttrs map match mul nixPath \
    nixVersion null outputOf parseDrvName parseFlakeRef partition placeholder removeAttrs \
    replaceStrings seq sort split splitVersion storeDir stringLength sub substring tail throw toFile \
    toJSON toPath toString toXML trace traceVerbose true tryEval typeOf \
    unsafeDiscardOutputDependency unsafeDiscardStringContext unsafeGetAttrPos warn zipAttrsWith";

#[test]
fn every_effect_and_builtin_is_accounted_for() {
    let listing = r#"let names = prefix: set: builtins.map (it: prefix + it) (builtins.attrNames set); in
        io.print (toString (names "" lib ++ names "io." io ++ names "lib.builtins." lib.builtins ++ names "builtins." builtins))"#;
    let all = restricted(&home(), &[], listing).succeeds();
    let mut known = BTreeSet::from_iter(EFFECTS.iter().chain(BUILTINS).map(|it| it.0.to_owned()));
    for (prefix, names) in [("io.", FREE_EFFECTS), ("", FREE_IN_LIB), ("builtins.", FREE_BUILTINS)]
    {
        let full = |name: &str| {
            if name.contains('.') { format!("lib.{name}") } else { format!("{prefix}{name}") }
        };
        known.extend(names.split_whitespace().map(full));
    }
    let unknown = Vec::from_iter(all.split(' ').filter(|it| !known.contains(*it)));
    assert!(unknown.is_empty(), "say which permission these need: {unknown:?}");
}

#[test]
fn what_needs_a_permission_is_refused_without_it() {
    let home = home();
    let scope = r#"let folder = home + "/closed"; file = folder + "/file";
        drv = derivation { name = "a"; system = builtins.currentSystem; builder = "none"; }; in"#;
    for (name, arguments, flag) in EFFECTS {
        assert_refused(&home, &[], &format!("{scope} {name} {arguments}"), flag);
    }
    for (name, arguments, flag) in BUILTINS {
        assert_refused(&home, &[], &forcing(&format!("{scope} {name} {arguments}")), flag);
    }
    assert_refused(&home, &[], &forcing(&format!("{scope} \"${{file}}\"")), READ);
    assert_eq!(std::fs::read_to_string(home.path().join("closed/file")).unwrap(), "secret");
    assert_eq!(home.path().join("closed").read_dir().unwrap().count(), 2);
}
