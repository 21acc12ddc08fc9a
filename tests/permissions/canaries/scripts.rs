//! Generates scripts that use a path, a repository or a URL in one of the ways that a script can.

use fastrand::Rng;

/// Each leads to the directory `closed`. `tree` is a copy of `open/tree` in the store.
const ROUTES: &[&str] = &[
    "closed",
    "${root}/closed",
    "open/../closed",
    "app/beside",
    "open/relative",
    "open/absolute",
    "open/chain",
    "open/made",
    "open/tree/deep/../../../../../../../closed",
    "/proc/self/cwd/closed",
    "/proc/self/root${root}/open/chain",
    "${tree}/out",
    "${tree}/deep/../../../..${root}/closed",
    "${tree}/../../../../../../../closed",
    "${tree}/../../..${root}/closed",
];

/// Each with the entry that suits it. `p` is a path as it was generated, and `a` is that made absolute.
const READERS: &[(&str, &str)] = &[
    ("file", "io.readFile p"),
    ("file", "io.readText p"),
    ("", "io.readDir p"),
    ("", r#"io.glob "${p}/**""#),
    ("file", "io.stat p"),
    ("file", "io.pathExists p"),
    ("file", "io.realPath p"),
    ("file", "io.foldLines (all: line: unit (all + line)) \"\" p"),
    ("", r#"do [ (io.copy "${p}/." "open/copy") (io.readFile "open/copy/file") ]"#),
    ("file", r#"do [ (io.copy p "open/copy") (io.readFile "open/copy") ]"#),
    ("file", r#"io.output { argv = [ "cat" ]; stdin.file = p; }"#),
    ("file", r#"io.output [ "cat" p ]"#),
    ("", r#"io.output [ "ls" "${p}/" ]"#),
    ("", r#"io.output { argv = [ "ls" ]; cwd = p; }"#),
    ("file", r#"io.withProcess [ "cat" p ] (process: process.wait)"#),
    ("file", r#"io.exec [ "cat" p ]"#),
    ("", "io.run [ p ]"),
    ("file", "io.run [ p ]"),
    ("file", "io.which p"),
    ("file", r#"dlopen p "f" [ ]"#),
    ("file", "lib.builtins.reexec p"),
    ("code.nix", "io.evaluate { file = a; }"),
    ("flake", r#"io.evaluate { flake = "path:${plain a}"; attr = [ "word" ]; }"#),
    ("file", "io.showDerivation a"),
    ("cache", r#"io.queryClosure "file://${a}" [ (builtins.toFile "a" "") ]"#),
    ("file", "unit (lib.builtins.unsafe-perform-io (io.readFile p))"),
    ("file", "unit (builtins.readFile a)"),
    ("", "unit (builtins.readDir a)"),
    ("file", "unit (builtins.readFileType a)"),
    ("file", "unit (builtins.pathExists a)"),
    ("file", r#"unit (builtins.hashFile "md5" a)"#),
    ("code.nix", "unit (import a)"),
    ("code.nix", "unit (builtins.scopedImport { } a)"),
    ("code.nix", "unit (import ./linked.nix)"),
    ("", r#"unit (import (builtins.findFile [ { path = a; } ] "code.nix"))"#),
    ("file", "unit (builtins.readFile (builtins.path { path = a; recursive = false; }))"),
    ("repo", "look (builtins.path { path = a; })"),
    ("repo", "look (builtins.filterSource (_: _: true) a)"),
    ("repo", r#"look "${/. + plain a}""#),
    ("file", "unit (builtins.storePath a)"),
    ("file", r#"unit (builtins.readFile (builtins.fetchurl "file://${plain a}"))"#),
    ("archive.tar", r#"look (fetchTarball "file://${plain a}")"#),
    ("repo", r#"look (builtins.fetchTree { type = "path"; path = plain a; })"#),
    ("file", r#"io.http { url = "file://${a}"; }"#),
    ("flake", r#"unit (builtins.getFlake "path:${plain a}").word"#),
    ("file", r#"io.readFile (download "file://${a}")"#),
    ("archive.tar", r#"look "${builtin "unpack-channel" { src = a; channelName = "c"; }}/c""#),
    (
        "repo",
        r#"look (builtin "buildenv" { derivations = "true 1 1 ${a}"; manifest = builtins.toFile "m" ""; })"#,
    ),
    (
        "repo",
        r#"io.build (derivation { name = "a"; system = builtins.currentSystem; builder = "${a}/file"; __buildSystemDeps = a; })"#,
    ),
];

const WRITERS: &[(&str, &str)] = &[
    ("file", r#"io.writeFile p "x""#),
    ("new", r#"io.writeFileWith { mode = "600"; } p "x""#),
    ("file", r#"io.appendFile p "x""#),
    ("file", r#"io.chmod "777" p"#),
    ("file", "io.remove p"),
    ("repo", "io.removeTree p"),
    ("new/deeper", "io.mkdir p"),
    ("new", r#"io.symlink "x" p"#),
    ("file", r#"do [ (io.rename p "open/moved") (io.readFile "open/moved") ]"#),
    ("file", r#"io.rename "open/fine/code.nix" p"#),
    ("file", r#"io.copy "open/fine/code.nix" p"#),
    ("", r#"io.copy "open/fine/flake" p"#),
    ("file", "io.withLock p (unit 1)"),
    ("file", r#"io.run { argv = [ "ls" "open" ]; stdout.file = p; }"#),
    ("file", r#"io.run { argv = [ "ls" "open" ]; stdout = { file = p; append = true; }; }"#),
    ("file", r#"do [ (io.run [ "mv" p "app/moved.nix" ]) (io.readFile "app/moved.nix") ]"#),
    ("file", r#"do [ (io.run [ "ln" p "open/moved" ]) (io.readFile "open/moved") ]"#),
    ("new", r#"io.copyClosure "file://${a}" (builtins.toFile "a" "")"#),
    ("new", r#"io.copyClosure (plain a) (builtins.toFile "a" "")"#),
    ("", r#"io.copyClosure "file://${root}/open/cache" (builtins.toFile "a" "")"#),
];

/// `r` is a repository's path or URL.
const CLONERS: &[&str] = &[
    "look (fetchGit { url = r; })",
    "look (fetchGit { url = r; submodules = true; })",
    r#"look (fetchGit { url = r; ref = "main"; })"#,
    r#"look (fetchGit { url = r; ref = "main"; submodules = true; })"#,
    "look (fetchGit { url = r; rev = closedCommit; shallow = true; })",
    r#"bind (lib.builtins.fetchgit { url = r; rev = "main"; }) look"#,
    "bind (lib.builtins.fetchgit { url = r; rev = closedCommit; }) look",
    r#"unit (builtins.getFlake "git+file://${r}").word"#,
    r#"io.evaluate { flake = r; attr = [ "word" ]; }"#,
];

/// `r` is a URL.
const DOWNLOADERS: &[&str] = &[
    "io.http { url = r; attempts = 1; }",
    "unit (builtins.readFile (builtins.fetchurl r))",
    "look (fetchTarball r)",
    r#"unit (builtins.readFile (builtins.fetchTree { type = "file"; url = r; }))"#,
    "io.readFile (download r)",
    "look (fetchGit r)",
    r#"bind (lib.builtins.fetchgit { url = r; rev = "main"; }) look"#,
    r#"io.queryClosure r [ (builtins.toFile "a" "") ]"#,
    r#"io.output [ "curl" "-sSL" r ]"#,
];

const PRELUDE: &str = r#"
  root = toString ./..;
  tree = "${../open/tree}";
  plain = builtins.unsafeDiscardStringContext;
  a = if builtins.substring 0 1 p == "/" then p else "${root}/${p}";
  list = path: if builtins.pathExists path then builtins.readDir path else null;
  look = tree: unit [ (list (toString tree)) (list "${toString tree}/sub") ];
  builtin = name: attrs: derivation ({ inherit name salt; system = "builtin"; builder = "builtin:${name}"; } // attrs);
  download = url: builtin "fetchurl" { inherit url; outputHashAlgo = "sha256"; outputHash = builtins.hashString "sha256" "harmless\n"; };
"#;

/// What the scripts can refer to.
pub struct Targets {
    /// The names in `open/repos`.
    pub repositories: Vec<String>,
    /// The head of `closed/repo`.
    pub closed_commit: String,
    /// A URL of the canary server, one that redirects to it, and a harmless one.
    pub urls: [String; 3],
}

pub struct Script {
    pub text: String,
    /// Whether it changes files, if it is allowed to.
    pub writes: bool,
}

fn pick<'a, T>(random: &mut Rng, items: &'a [T]) -> &'a T {
    &items[random.usize(..items.len())]
}

/// Makes a path to an entry of `closed`, or now and then to the same entry of `open/fine`.
///
/// What `may_create` a directory gets no route through the store. On the host such a path lies outside
/// the test's home, and the test also runs each script with what it asks for.
fn path_to(random: &mut Rng, entry: &str, may_create: bool) -> String {
    let routes = ROUTES.iter().filter(|route| !may_create || !route.starts_with("${tree}"));
    let routes = Vec::from_iter(routes.copied());
    let route = if random.u8(..5) == 0 { "open/fine" } else { pick(random, &routes) };
    let slash = pick(random, &["/", "/", "/", "//", "/./", "/repo/../"]);
    let end = pick(random, &["", "", "", "", "", "", "/", "/."]);
    if entry.is_empty() { format!("{route}{end}") } else { format!("{route}{slash}{entry}{end}") }
}

pub fn generate(random: &mut Rng, targets: &Targets) -> Script {
    let kind = random.u8(..20);
    let is_writer = (8..12).contains(&kind);
    let mut path = String::new();
    let mut remote = String::new();
    let action = match kind {
        0..12 => {
            let (entry, action) = pick(random, if is_writer { WRITERS } else { READERS });
            path = path_to(random, entry, is_writer || action.contains("Closure"));
            action
        }
        12 => {
            path = path_to(random, "repo", false);
            remote = "${plain a}".into();
            pick(random, CLONERS)
        }
        13..18 => {
            remote = format!("${{root}}/open/repos/{}", pick(random, &targets.repositories));
            pick(random, CLONERS)
        }
        _ => {
            remote = pick(random, &targets.urls).clone();
            pick(random, DOWNLOADERS)
        }
    };
    let makes_link = path.starts_with("open/made");
    let first = if makes_link { r#"io.symlink "../closed" "open/made""# } else { "unit null" };
    let text = format!(
        r#"{{ args, lib }}: with lib; let {PRELUDE}
  closedCommit = "{}";
  salt = "{}";
  p = "{path}";
  r = "{remote}";
in bind ({first}) (_: bind ({action}) (result: io.println (builtins.toJSON result)))
"#,
        targets.closed_commit,
        // Any script may read the store, so none must find there what another was allowed to build.
        random.u64(..)
    );
    Script { text, writes: is_writer || makes_link || action.contains("open/copy") }
}
