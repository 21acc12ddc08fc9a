//! The store as scripts and expressions see it.

use super::place::{Run, in_prelude, with_embedded_store, with_folder_store, with_plain_store};
use crate::support::answers::{agree, ask};

#[test]
fn the_first_example_compiles_a_program_and_runs_it() {
    with_embedded_store(|place| {
        place.write("hello.nix", include_str!("../../examples/hello.nix"));
        place.write("hello.c", include_str!("../../examples/hello.c"));
        let hello =
            || place.program("./nix-exec").with(&["--store", "embedded", "hello.nix", "Ada"]).ok();
        let (first, second) = (hello(), hello());
        assert_eq!([first.out, second.out], ["Hello, Ada!"; 2]);
        assert!(first.err.contains("building") && second.err.is_empty());
    });
}

#[test]
fn the_store_is_made_only_when_needed() {
    with_folder_store(|place| {
        assert_eq!(
            place.script(&[], r#"bind (readDir ./.) (_: run [ "echo" "hi" ])"#).ok().out,
            "hi"
        );
        place.instantiate("middle.drvPath").arg("--eval").ok();
        assert!(!place.home.join("root").exists());
    });
}

#[test]
pub fn build_takes_derivations_deriving_paths_and_lists() {
    with_plain_store(|place| {
        let body = r#"let pair = bare "pair" { outputs = [ "out" "dev" ]; } "echo o > $out; echo d > $dev"; in
            bind (sequence [ (build leaf) (build "${pair.drvPath}^dev") (build [ pair "${pair.drvPath}!dev" ]) ])
              (built: println (builtins.toJSON built))"#;
        let (leaf, dev, both): (String, String, [String; 2]) =
            serde_json::from_str(&place.script(&[], body).ok().out).unwrap();
        assert_eq!(
            [&leaf, &dev, &both[0], &both[1]].map(|path| place.read(path)),
            ["leaf\n", "d\n", "o\n", "d\n"]
        );

        let failing = r#"build (bare "bad" {} "echo why; exit 1")"#;
        place.script(&[], failing).fails(100, "> why");
        assert_eq!(
            place
                .script(&[], &format!("bind (try ({failing})) (it: println it.error.kind)"))
                .ok()
                .out,
            "build"
        );
        place.script(&[], "build 3").fails(1, "a derivation");
        place
            .script(&[], r#"build "${leaf.drvPath}^doc""#)
            .fails(1, "does not have an output named 'doc'");
    });
}

#[test]
pub fn a_derivation_can_be_shown_changed_and_added() {
    with_plain_store(|place| {
        let changed = |change: &str| {
            let body = format!(
                r#"do [ {{ it = showDerivation middle; }} ({{ it }}: {{ drv = addDerivation ({change}); }}) ({{ drv }}: bind (build "${{drv}}^out") println) ]"#
            );
            place.script(&[], &body)
        };
        assert_eq!(changed("it").ok().out, place.build("middle").ok().out);
        let new = r#"it // { args = [ "-c" "echo new > $out" ]; }"#;
        changed(new).fails(1, "has incorrect output");
        let blank =
            format!(r#"{new} // {{ outputs.out = {{ }}; env = removeAttrs it.env [ "out" ]; }}"#);
        assert_eq!(place.read(&changed(&blank).ok().out), "new\n");
        changed(r#"removeAttrs it [ "system" ]"#).fails(1, "'system' is missing");
        for system in [r#"system = "a\"";"#, r#"system = "a\\";"#] {
            changed(&format!("{blank} // {{ {system} }}"))
                .fails(1, "quotation mark or a backslash");
            place.instantiate(&format!(r#"bare "a" {{ {system} }} """#)).fails(1, "a backslash");
        }
    });
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "needs x86-64, for the answers hold its hashes")]
fn a_shown_derivation_is_in_nixs_json() {
    with_folder_store(|place| {
        let expression = r#"sh "a" { outputs = [ "out" "dev" ]; src = ./prelude.nix; } "${fixed "f" "recursive" "sha1" "" ""}""#;
        let derivation = place.instantiate(expression).ok().out;
        for path in place
            .nix_store(&["-qR", &derivation])
            .ok()
            .out
            .lines()
            .filter(|path| path.ends_with(".drv"))
        {
            let ours = place.script(&[], &format!(r#"bind (showDerivation "{path}") (it: println (builtins.toJSON {{ "{path}" = it; }}))"#)).ok();
            let show = ["--extra-experimental-features", "nix-command", "derivation", "show", path];
            let tidy =
                |json: String| Ok(format!("{:#}", json.parse::<serde_json::Value>().unwrap()));
            let theirs = ask(|| tidy(place.reference(&place.store, "nix").with(&show).ok().out));
            agree(path, tidy(ours.out), theirs).unwrap();
            place.hand_over("root");
        }
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
pub fn evaluation_builds_what_it_imports_or_reads() {
    with_folder_store(|place| {
        let eval = |expression: &str| {
            let made = r#"sh "made" {} "mkdir $out; echo 'import ./more.nix + 1' > $out/default.nix; echo 41 > $out/more.nix; ln -s ${leaf} $out/link""#;
            let flags = ["--eval", "--strict", "--json", "--read-write-mode", "-E"];
            place
                .tool_on(&place.store, "nix-instantiate")
                .with(&flags)
                .with(&[&in_prelude(&format!("with builtins; let made = {made}; in {expression}"))])
        };
        eval("import made")
            .with(&["--option", "allow-import-from-derivation", "false"])
            .fails(1, "allow-import-from-derivation");
        for (expression, expected) in [
            ("import made", "42"),
            (r#"readFile "${made}/link""#, r#""leaf\n""#),
            ("readDir made", r#"{"default.nix":"regular","link":"symlink","more.nix":"regular"}"#),
            (r#"map pathExists [ "${made}/link" "${made}/no" ]"#, "[true,false]"),
            (r#"hashFile "md5" middle == hashString "md5" "${leaf}\n""#, "true"),
            (r#"import (toFile "a.nix" "import ${toFile "b.nix" "7"}")"#, "7"),
            (r#"readFile "${path { path = made; name = "again"; }}/more.nix""#, r#""41\n""#),
            (
                "attrValues (getContext (storePath (unsafeDiscardStringContext leaf.outPath)))",
                r#"[{"path":true}]"#,
            ),
            ("(import leaf.drvPath).outPath == leaf.outPath", "true"),
        ] {
            assert_eq!(eval(expression).ok().out, expected, "{expression}");
        }
        eval(r#"storePath "/nix/store/00000000000000000000000000000000-no""#)
            .fails(1, "no substituter");
    });
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
pub fn effects_read_and_run_store_paths() {
    with_embedded_store(|place| {
        let outside = std::fs::read_link("/proc/self/ns/mnt").unwrap().display().to_string();
        let folder = r#"(sh "folder" {} "mkdir $out; ln -s ${leaf} $out/link")"#;
        let tool = r#"((import <nix-exec/host>).writeShellScriptBin "tool" "cat ${leaf}; echo $1 > made")"#;
        for (body, expected) in [
            (format!(r#"bind (readFile "${{{folder}}}/link") print"#), "leaf"),
            (format!("bind (readDir {folder}) (it: print it.link)"), "symlink"),
            (format!(r#"bind (pathExists "${{{folder}}}/link") (it: print (toString it))"#), "1"),
            (
                format!(r#"do [ (symlink {folder} ./link) (bind (readFile ./link/link) print) ]"#),
                "leaf",
            ),
            (r#"bind (readFile (builtins.toFile "a" "text")) print"#.to_owned(), "text"),
            (
                format!(
                    r#"do [ (run [ "${{{tool}}}/bin/tool" "here" ]) (bind (readFile ./made) print) ]"#
                ),
                "leaf\nhere",
            ),
            (
                format!(
                    r#"run {{ argv = [ "tool" ]; env.PATH = "${{{tool}}}/bin:/usr/bin:/bin"; }}"#
                ),
                "leaf",
            ),
            (format!(r#"run {{ argv = [ "cat" "link" ]; cwd = {folder}; }}"#), "leaf"),
            (
                r#"bind (capture [ "cat" "${./tmp/.keep}" leaf ]) (it: print it.stdout)"#
                    .to_owned(),
                "leaf",
            ),
            (format!(r#"do [ (symlink {tool} ./tool) (run [ "./tool/bin/tool" ]) ]"#), "leaf"),
            (r#"exec [ "cat" leaf ]"#.to_owned(), "leaf"),
            (r#"timeout 60 (exec [ "cat" leaf ])"#.to_owned(), "leaf"),
            (
                r#"bind (build leaf) (_: run [ "readlink" "/proc/self/ns/mnt" ])"#.to_owned(),
                &outside,
            ),
            (
                r#"run { pipe = [ [ "readlink" "/proc/self/ns/mnt" ] ]; stdin = "${leaf}"; foreignPaths = true; }"#
                    .to_owned(),
                &outside,
            ),
        ] {
            assert_eq!(place.script(&[], &body).ok().out, expected, "{body}");
        }
        let body = r#"bind (capture [ "sh" "-c" "echo $PPID" ]) (us: exec [ "sh" "-c" "test $$ = ${us.stdout}" leaf ])"#;
        place.script(&[], body).ok();
        let inside = place.script(&[], r#"run [ "sh" "-c" "id -u; pwd" leaf ]"#).ok().out;
        assert_eq!(inside, place.program("sh").with(&["-c", "id -u; pwd"]).ok().out);
    });
}

#[test]
fn effects_do_not_change_the_store() {
    with_plain_store(|place| {
        place.script(&[], "symlink leaf ./link").ok();
        for body in [
            r#"writeFile ./link "x""#,
            r#"appendFile leaf "x""#,
            "remove leaf",
            "removeTree leaf",
            "rename leaf ./mine",
            "symlink ./a leaf",
        ] {
            place.script(&[], body).fails(1, "which is in the store");
        }
        place.script(&[], "remove ./link").ok();
        place.verify();
    });
}

/// As on a machine with Nix, whose own programs are in the folder that our paths are named in.
#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_command_sees_the_hosts_store_paths_beside_ours() {
    with_folder_store(|place| {
        let theirs = place.write(&format!("named/{}-theirs", "0".repeat(32)), "theirs");
        let store = format!("local?root=ours&store={}/named", place.home.display());
        let body = format!(r#"run [ "cat" leaf "{}" ]"#, theirs.display());
        assert_eq!(place.script(&["--store", &store], &body).ok().out, "leaf\ntheirs");
    });
}

#[test]
fn the_host_package_set_has_the_usual_builders() {
    with_plain_store(|place| {
        place.write("src/main.c", "#include <stdio.h>\nint main(void) { puts(WORD); }");
        let package = r#"with import <nix-exec/host>; stdenv.mkDerivation (final: {
            pname = "word"; version = "1"; src = ./src;
            nativeBuildInputs = [ (writeShellScriptBin "quote" ''echo "\"$1\""'') (program "cc") ];
            preBuild = "word=$(quote $(cat ${writeText "word" final.pname}))";
            buildPhase = "runHook preBuild; cc -DWORD=$word main.c";
            installPhase = "mkdir -p $out/bin; cp a.out $out/bin/word";
        })"#;
        let out = place.build(package).ok().out;
        assert!(out.ends_with("-word-1"));
        assert_eq!(place.program(format!("{out}/bin/word")).ok().out, "word");
        place.build(r#"(import <nix-exec/host>).program "no-such""#).fails(1, "NIX_PATH");
        place.build("import <nixpkgs> {}").fails(1, "nixpkgs");
    });
}
