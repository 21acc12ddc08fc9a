//! `lib.io.evaluate`, and the cache of evaluations.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;
use std::time::Duration;

use crate::fetch::origin::{Answer, Server};
use crate::support::{Home, Run, assert_contains, text};

/// Prints the result of evaluating e.nix.
fn evaluating(home: &Home, more: &str) -> Command {
    let io = format!("io.evaluate {{ file = ./e.nix; {more} }}");
    let script =
        format!("{{ args, lib }}: with lib; bind ({io}) (it: io.print (builtins.toJSON it))");
    let mut command = home.nix_exec();
    command.args(["-v", "-E", &script]);
    command
}

/// The result, and what `-v` says of it.
fn outcome(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    (text(&output.stdout), text(&output.stderr))
}

#[track_caller]
fn check(command: &mut Command, result: &str, said: &str) {
    let (got, log) = outcome(command);
    assert_eq!(got, result, "{log}");
    assert_contains(&log, said);
}

const HIT: &str = "is remembered";

#[test]
fn a_result_holds_until_something_that_was_observed_changes() {
    let home = Home::new();
    home.write(
        "e.nix",
        r#"with builtins; warn "mind" (trace "once" [
          (readFile ./file) (pathExists ./absent) (attrNames (readDir ./folder)) (getEnv "VARIABLE") (import <found>)
        ])"#,
    );
    home.write("file", "a");
    home.write("folder/one", "");
    home.write("second/found/default.nix", "2");
    fs::create_dir(home.path().join("first")).unwrap();
    let command = |variable| {
        let mut command = evaluating(&home, "");
        command.env("NIX_PATH", "first:second").env("VARIABLE", variable);
        command
    };
    let step = |variable, result, why| {
        check(&mut command(variable), result, why);
        let (again, log) = outcome(&mut command(variable));
        assert_eq!(again, result);
        assert!(
            log.contains(HIT) && log.contains("warning: mind") && !log.contains("once"),
            "{log}"
        );
    };
    step("", r#"["a",false,["one"],"",2]"#, "nothing is remembered");
    home.write("file", "b");
    step("", r#"["b",false,["one"],"",2]"#, "/file' has changed");
    home.write("absent", "");
    step("", r#"["b",true,["one"],"",2]"#, "/absent' has changed");
    home.write("folder/two", "");
    step("", r#"["b",true,["one","two"],"",2]"#, "/folder' has changed");
    step("set", r#"["b",true,["one","two"],"set",2]"#, "'VARIABLE' has changed");
    home.write("first/found/default.nix", "1");
    step("set", r#"["b",true,["one","two"],"set",1]"#, "first/found' has changed");
    // Neither the same contents again nor a file that was not read is a change.
    home.write("file", "b");
    home.write("folder/one", "unread");
    step("set", r#"["b",true,["one","two"],"set",1]"#, HIT);
}

#[test]
fn what_cannot_be_asked_again_is_not_remembered() {
    let home = Home::new();
    for (expression, why) in [
        ("builtins.currentTime > 0", "it read the clock"),
        (r#"builtins.readFile /dev/null == """#, "a pipe or a device"),
        (
            "with __nixExecLib; __nixExecLib.builtins.unsafe-perform-io (io.pathExists /.)",
            "it performed an effect",
        ),
    ] {
        home.write("e.nix", expression);
        (0..2).for_each(|_| check(&mut evaluating(&home, ""), "true", why));
    }
}

#[test]
fn a_damaged_entry_other_arguments_or_other_settings_are_a_miss() {
    let home = Home::new();
    home.write("e.nix", "{ n ? 0 }: { a.b = [ n builtins.currentSystem ]; }");
    let command = |n| {
        let mut command = evaluating(&home, &format!(r#"args.n = {n}; attr = [ "a" "b" ];"#));
        command.env("NIX_CONFIG", "system = one");
        command
    };
    check(&mut command(1), r#"[1,"one"]"#, "nothing is remembered");
    let entry = home.path().join(".cache/nix-exec/evaluations").read_dir().unwrap().next();
    let entry = entry.unwrap().unwrap().path();
    let bytes = fs::read(&entry).unwrap();
    let at = bytes.windows(7).position(|it| it == br#""int":1"#).unwrap() + 6;
    fs::write(&entry, [&bytes[..at], b"7", &bytes[at + 1..]].concat()).unwrap();
    check(&mut command(1), r#"[1,"one"]"#, "nothing is remembered");
    check(&mut command(2), r#"[2,"one"]"#, "nothing is remembered");
    check(command(2).env("NIX_CONFIG", "system = two"), r#"[2,"two"]"#, "nothing is remembered");
    check(&mut command(1), r#"[1,"one"]"#, HIT);
}

#[test]
fn a_derivation_can_be_built_and_used_and_is_made_again_after_collection() {
    let home = Home::new();
    let common = r#"system = builtins.currentSystem; builder = "/bin/sh";"#;
    home.write("source", "made\n");
    home.write(
        "e.nix",
        format!(
            r#"derivation {{ name = "a"; {common} outputs = [ "out" "dev" ];
                 args = [ "-c" "read line < ${{./source}}; echo $line > $out; echo dev > $dev" ]; }} // {{ lazy = throw "no"; }}"#
        ),
    );
    let script = format!(
        r#"{{ args, lib }}: with lib; bind (io.evaluate {{ file = ./e.nix; }}) (a: do [
          (io.println (builtins.deepSeq a (toString (builtins.attrNames a.dev ++ [ a.dev.out.outputName ]))))
          (bind (io.readFile (derivation {{ name = "b"; {common} args = [ "-c" "read a < ${{a}}; read b < ${{a.dev}}; echo $a $b > $out" ]; }})) io.print)
        ])"#
    );
    let expected = "dev drvPath name out outPath outputName outputs system type out\nmade dev\n";
    let run = |said| check(home.nix_exec().args(["-v", "-E", &script]), expected, said);
    run("nothing is remembered");
    run(HIT);
    home.tool("nix-store").arg("--gc").succeeds();
    run("is no longer in the store");
}

#[test]
fn a_store_path_without_context_must_still_be_there() {
    let home = Home::new();
    let path = r#"builtins.unsafeDiscardStringContext (builtins.toFile "a" "b")"#;
    home.write("e.nix", format!(r#""see ${{{path}}} for more""#));
    let (result, _) = outcome(&mut evaluating(&home, ""));
    check(&mut evaluating(&home, ""), &result, HIT);
    home.tool("nix-store").arg("--gc").succeeds();
    check(&mut evaluating(&home, ""), &result, "is no longer in the store");
}

#[test]
fn a_download_is_remembered_for_its_time_to_live() {
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
    static BODY: AtomicU8 = AtomicU8::new(b'1');
    let (home, server) =
        (Home::new(), Server::http(|_| Answer::new(200, &[BODY.load(SeqCst)][..])));
    home.write("e.nix", format!(r#"import (builtins.fetchurl "{}/n")"#, server.url));
    let command = |ttl: u32| {
        let mut command = evaluating(&home, "");
        command.env("NIX_CONFIG", format!("substituters =\ntarball-ttl = {ttl}"));
        command
    };
    check(&mut command(0), "1", "nothing is remembered");
    check(&mut command(0), "1", HIT);
    check(&mut command(3600), "1", "nothing is remembered");
    BODY.store(b'2', SeqCst);
    check(&mut command(3600), "1", HIT);
    check(&mut command(0), "2", "/n' has changed");
}

#[test]
fn a_flake_is_pure_and_its_program_is_remembered_until_it_changes() {
    let home = Home::new();
    let flake = |word: &str| {
        let app = format!(r#"{{ type = "app"; program = "/bin/{word}"; }}"#);
        let outputs =
            format!(r#"seen = builtins.getEnv "HOME" + "{word}"; apps.any.default = {app};"#);
        home.write("f/flake.nix", format!("{{ outputs = _: {{ {outputs} }}; }}"));
    };
    let script = r#"{ args, lib }: lib.bind (lib.io.evaluate { flake = ./f; attr = [ "seen" ]; }) lib.io.print"#;
    let app = ["-v", "--system", "any", "--flake", "./f", "word"];
    for (word, printed, said) in
        [("echo", "word\n", "nothing is"), ("echo", "word\n", HIT), ("true", "", "has changed")]
    {
        // Even the same text again would be a change, to the flake's `lastModified`.
        if said != HIT {
            flake(word);
        }
        check(home.nix_exec().args(["-v", "-E", script]), word, said);
        check(home.nix_exec().args(app), printed, said);
    }
}

/// Each round makes a few random edits to a small tree.
#[test]
fn a_remembered_result_always_equals_a_fresh_one() {
    const NAMES: [&str; 7] = ["a", "b", "c", "d", "d/a", "d/b", "d/d"];
    const LOOKS: [&str; 9] = [
        "pathExists p",
        "if pathExists p then readFileType p else null",
        "if isFile p then readFile p else null",
        r#"if isFile p then hashFile "md5" p else null"#,
        "if isFile p then import p else null",
        "if isFolder p then readDir p else null",
        r#"if pathExists p then "${p}" else null"#,
        r#"if isFolder p then path { path = p; filter = name: _: baseNameOf name != "a"; } else null"#,
        "if isFile p then path { path = p; recursive = false; } else null",
    ];
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (seed, rounds) = (number("SEED", 1), number("CASES", 60));
    let (home, mut random) = (Home::new(), fastrand::Rng::with_seed(seed));
    // A link leads only to what stays a file or to what stays a folder.
    let targets = ["file-1", "file-2", "folder-1", "folder-2"].map(|it| home.path().join(it));
    let files = ["file-1", "file-2", "folder-1/a", "folder-2/b"];
    files.iter().for_each(|name| _ = home.write(name, "0"));
    let looks = LOOKS.map(|look| format!("(p: {look})")).join(" ");
    home.write(
        "e.nix",
        format!(
            r#"{{ look, name }}: with builtins; let
              isFolder = p: pathExists (toString p + "/."); isFile = p: pathExists p && !isFolder p;
            in elemAt [ {looks} ] look (./tree + "/${{name}}")"#
        ),
    );
    let names = NAMES.map(|name| format!("{name:?}")).join(" ");
    let io = format!(
        r#"let all = cache: mapM (look: mapM (name: io.evaluate {{ file = ./e.nix; args = {{ inherit look name; }}; inherit cache; }})
             [ {names} ]) (builtins.genList (it: it) {});
           in bind (mapM all [ true false ]) (mapM (it: io.println (builtins.toJSON it)))"#,
        LOOKS.len()
    );
    fs::create_dir(home.path().join("tree")).unwrap();
    let mut hits = 0;
    for round in 0..rounds {
        for _ in 0..random.usize(..4) {
            let path = home.path().join("tree").join(random.choice(NAMES).unwrap());
            let old = path.metadata().and_then(|status| status.modified());
            let choice = random.u8(..7);
            if choice < 4 {
                _ = nix_exec_store::fs::remove_tree(&path);
            }
            // An edit that makes no sense here and now fails.
            _ = match choice {
                0 => Ok(()),
                1 => fs::create_dir(&path),
                2 if !path.parent().unwrap().is_symlink() => {
                    symlink(random.choice(&targets).unwrap(), &path)
                }
                4 if path.is_file() => fs::set_permissions(
                    &path,
                    PermissionsExt::from_mode(0o644 + random.u32(..2) * 0o111),
                ),
                // The same size and the same time.
                _ => fs::write(&path, random.u8(..10).to_string())
                    .and_then(|()| fs::File::open(&path)?.set_modified(old?)),
            };
        }
        // Only files that have settled are judged by their stamps.
        if round % 20 == 10 {
            std::thread::sleep(Duration::from_millis(2100));
        }
        let mut command = home.nix_exec();
        let (output, log) =
            outcome(command.args(["-v", "-E", &format!("{{ args, lib }}: with lib; {io}")]));
        let (remembered, fresh) = output.trim_end().split_once('\n').unwrap();
        assert_eq!(remembered, fresh, "in round {round} of SEED={seed}");
        hits += log.matches(&format!("' {HIT}")).count();
    }
    assert!(hits > rounds as usize * NAMES.len() * LOOKS.len() / 2, "only {hits} hits");
}

#[test]
fn the_variables_that_locate_channels_and_registries_are_observed() {
    let home = Home::new();
    for name in ["one", "two"] {
        home.write(
            format!("{name}/profiles/per-user/root/channels/word.nix"),
            format!("\"{name}\""),
        );
        home.write(
            format!("{name}/flake/flake.nix"),
            format!("{{ outputs = _: {{ word = \"{name}\"; }}; }}"),
        );
        let target =
            format!(r#"{{ "type": "path", "path": "{}/{name}/flake" }}"#, home.path().display());
        let entry = format!(r#"{{ "from": {{ "type": "indirect", "id": "a" }}, "to": {target} }}"#);
        home.write(
            format!("{name}/registry.json"),
            format!(r#"{{ "version": 2, "flakes": [ {entry} ] }}"#),
        );
    }
    for (variable, expression) in [
        ("NIX_STATE_DIR", "import <word.nix>"),
        ("NIX_CONFIG_HOME", r#"(builtins.getFlake "a").word"#),
    ] {
        home.write("e.nix", expression);
        for name in ["one", "two"] {
            let mut command = evaluating(&home, "");
            command.env(variable, home.path().join(name));
            command.env(
                "NIX_CONFIG",
                "flake-registry =\nsubstituters =\nexperimental-features = flakes",
            );
            assert_eq!(outcome(&mut command).0, format!("\"{name}\""), "{variable}");
        }
    }
}

#[test]
fn an_edit_that_git_calls_no_change_is_seen() {
    let home = Home::new();
    let repo = crate::fetch::origin::Repo::init(home.path().join("repo"));
    repo.git(&["config", "filter.scrub.clean", "sed s/=.*/=X/"]);
    repo.write(".gitattributes", "a filter=scrub\n").write("a", "key=0").commit();
    for text in ["key=1", "key=2"] {
        let file = fs::File::open(home.write("repo/a", text)).unwrap();
        // git trusts the index only for a file that is older than that.
        file.set_modified(std::time::SystemTime::now() - Duration::from_secs(60)).unwrap();
        repo.git(&["add", "a"]);
        std::thread::sleep(Duration::from_millis(50));
        assert_eq!(
            home.script(r#"io.print (builtins.readFile "${fetchGit ./repo}/a")"#).succeeds(),
            text
        );
    }
}
