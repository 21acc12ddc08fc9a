//! The situations that Nix's own tests of flakes go through give its values and its lock files.

use std::fs;

use serde_json::json;

use super::{Pair, both_say};
use crate::fetch::origin::{Answer, Repo, Server, make_certificate};
use crate::support::assert_contains;

#[test]
fn follows_count_from_the_flake_that_says_them_and_go_when_it_stops() {
    let (pair, a) = (Pair::new(), "git+file://$HOME/a");
    let (home, far) = (&pair.home, r#"far.url = "path:$HOME/a/e";"#);
    let inner =
        r#"good.follows = "c/good"; c = { url = "path:./c"; inputs.far.follows = "far"; };"#;
    home.flake("a/b", &format!("{far} {inner}"), "");
    home.flake("a/b/c", &format!(r#"{far} good.follows = "far";"#), "");
    home.flake("a/d", "", "n = 4;");
    home.flake("a/e", "", "n = 5;");
    let b = r#"b.url = "path:./b";"#;
    home.flake_repo("a", &format!(r#"{far} {b} b.inputs.far.follows = "far";"#), "");
    let [value, lock] = pair.check(a, "a");
    assert_eq!(value["inputs"]["b"]["inputs"]["good"]["n"], 5);
    assert_eq!(lock["nodes"]["c"]["inputs"]["far"], json!(["b", "far"]));
    pair.lock(a, "a", Some(&[])).unwrap();

    let d = r#"d.url = "path:./d";"#;
    home.flake("a", &format!("{b} {d}"), "");
    assert_eq!(pair.check(a, "a")[1]["nodes"]["b"]["inputs"]["far"], "far");

    home.flake(
        "a",
        &format!(r#"{b} {d} b.inputs = {{ x.follows = "d"; y.url = "path:./d"; }};"#),
        "",
    );
    pair.check(a, "a");
    let said = pair.run(home.nix_exec(), "ours", &["--flake", a]).unwrap_err();
    for name in ["x", "y"] {
        assert_contains(
            &said,
            &format!("input 'b' has an override for a non-existent input '{name}'"),
        );
    }

    home.flake("a", r#"b.url = "path:../b";"#, "");
    assert_contains(
        &pair.lock(a, "a", None).unwrap_err()[0],
        "leads out of the flake's source tree",
    );
}

#[test]
fn follows_may_pass_through_follows_but_not_in_a_cycle() {
    let (pair, a) = (Pair::new(), "path:$HOME/a");
    let home = &pair.home;
    home.flake("a/b/c/d", "", "n = 1;");
    home.flake("a/b/c", r#"d.url = "path:./d";"#, "");
    home.flake("a/b", r#"c.url = "path:./c"; d.follows = "c/d";"#, "");
    home.flake(
        "a",
        r#"b = { url = "path:./b"; inputs.c.follows = "c"; }; c.url = "path:./b/c";"#,
        "",
    );
    assert_eq!(pair.check(a, "a")[0]["inputs"]["b"]["inputs"]["d"]["n"], 1);

    home.flake("a", r#"foo.follows = "bar"; bar.follows = "baz"; baz.follows = "foo";"#, "");
    both_say(pair.lock(a, "a", None), "follow cycle detected: [baz -> foo -> bar -> baz]");
    home.flake("a", r#"foo.follows = "bar/x"; bar.url = "path:./b/c";"#, "");
    both_say(pair.lock(a, "a", None), "input 'foo' follows a non-existent input 'bar/x'");
}

#[test]
fn an_override_s_path_counts_from_the_flake_that_overrides() {
    let pair = Pair::new();
    pair.home.flake("a/b/c", "", "n = 1;");
    pair.home.flake("a/b/d", "", "n = 2;");
    pair.home.flake("a/b", r#"c.url = "path:./c";"#, "");
    pair.home.flake_repo("a", r#"b = { url = "path:./b"; inputs.c.url = "path:./b/d"; };"#, "");
    let [value, lock] = pair.check("git+file://$HOME/a", "a");
    assert_eq!(value["inputs"]["b"]["inputs"]["c"]["n"], 2);
    assert_eq!(lock["nodes"]["c"]["original"]["path"], "./b/d");
}

#[test]
fn self_is_the_folder_that_dir_names() {
    let pair = Pair::new();
    let outputs = r#"message = builtins.readFile (inputs.self + "/message");
        isBelow = inputs.self.outPath == inputs.self.sourceInfo.outPath + "/low";"#;
    pair.home.flake("a/low", "", outputs);
    pair.home.write("a/low/message", "good");
    let [value, _] = pair.check("path:$HOME/a?dir=low", "a/low");
    assert_eq!((&value["message"], &value["isBelow"]), (&json!("good"), &json!(true)));

    pair.home.flake_repo("a", "", "");
    pair.home.flake(
        "client",
        r#"it = { type = "git"; url = "file://$HOME/a"; dir = "low"; };"#,
        "",
    );
    assert_eq!(pair.check("$HOME/client", "client")[0]["inputs"]["it"]["isBelow"], true);
}

#[test]
fn inputs_that_are_no_flakes_or_are_named_by_a_registry() {
    let pair = Pair::new();
    let home = &pair.home;
    let data = Repo::init(home.path().join("data"));
    data.write("README", "fnord").commit();
    home.write("data.tar.gz", data.archive("tar.gz", "main"));
    let one = home.flake_repo("one", "", "n = 1;");
    one.git(&["switch", "--create", "other"]);
    home.flake_repo("one", "", "n = 2;");
    one.git(&["switch", "main"]);
    home.flake("two/sub", "", "n = 3;");
    home.registry(
        ".config/nix/registry.json",
        &[
            ("one", r#""type": "git", "url": "file://$HOME/one""#),
            ("two", r#""type": "path", "path": "$HOME/two", "dir": "sub""#),
            ("alias", r#""type": "indirect", "id": "one""#),
        ],
    );
    let plain = [
        ("repo", "git+file://$HOME/data"),
        ("folder", "$HOME/data"),
        ("file", "path://$HOME/data/README"),
        ("bare", "$HOME/data/README"),
        ("download", "file://$HOME/data/README"),
        ("archive", "file://$HOME/data.tar.gz"),
    ];
    let plain =
        plain.map(|(name, url)| format!(r#"{name} = {{ url = "{url}"; flake = false; }};"#));
    let text = format!(
        r#"{{ inputs = {{ one = {{ }}; other.url = "alias/other"; {} }};
              outputs = {{ two, ... }}@inputs: {{ text = builtins.readFile "${{inputs.repo}}/README"; }}; }}"#,
        plain.concat()
    );
    home.write("a/flake.nix", home.expand(&text));
    let [value, lock] = pair.check("path:$HOME/a", "a");
    assert_eq!(value["text"], "fnord");
    assert_eq!(["one", "other", "two"].map(|name| value["inputs"][name]["n"].clone()), [1, 2, 3]);
    assert_eq!(lock["nodes"]["download"]["locked"]["type"], "file");
}

#[test]
fn relative_paths_lie_in_the_tree_of_their_parent() {
    let pair = Pair::new();
    let home = &pair.home;
    home.flake("a/sub0", "", "x = 7;");
    home.flake("a", "sub0.url = ./sub0;", "x = 2; y = inputs.self.x * inputs.sub0.x;");
    assert_eq!(pair.check("$HOME/a", "a")[0]["y"], 14);
    home.flake("a/sub1", r#"root.url = "../";"#, "x = 3; y = 3 * inputs.root.x;");
    assert_eq!(pair.check("$HOME/a?dir=sub1", "a/sub1")[0]["y"], 6);

    home.flake("a/sub2", r#"root.url = ./..; sub1.url = "../sub1";"#, "y = 5 * inputs.sub1.x;");
    Repo::init(home.path().join("a")).commit();
    let lock = pair.lock("$HOME/a/sub2", "a/sub2", None).unwrap();
    assert!(!lock.contains("narHash") && !lock.contains(&home.expand("$HOME")), "{lock}");
    assert_eq!(pair.check("git+file://$HOME/a?dir=sub2", "a/sub2")[0]["y"], 15);

    home.write("b/number.nix", "123");
    home.flake("b", r#"e = { url = "./number.nix"; flake = false; };"#, "e = import inputs.e;");
    let unlocked = ["--eval", "-E", r#"(builtins.getFlake "$HOME/b").e"#];
    assert_eq!(pair.run(home.tool("nix-instantiate"), "ours", &unlocked).unwrap(), "123\n");
    pair.lock("$HOME/b", "b", None).unwrap();
    assert_eq!(pair.value("$HOME/b").unwrap()["e"], 123);
}

#[test]
fn flakes_may_be_each_other_s_inputs_only_by_following() {
    let (pair, a) = (Pair::new(), "git+file://$HOME/a");
    let home = &pair.home;
    let (to_a, to_b) = (format!(r#"a.url = "{a}";"#), r#"b.url = "git+file://$HOME/b";"#);
    let outputs = "foo = 123 + inputs.b.bar; xyzzy = 1000;";
    home.flake_repo("a", to_b, outputs);
    home.flake_repo("b", &to_a, "bar = 456 + inputs.a.xyzzy;");
    both_say(pair.lock(a, "a", None), "found circular import of flake");

    home.flake("a", &format!(r#"{to_b} b.inputs.a.follows = "/";"#), outputs);
    assert_eq!(pair.check(a, "a")[0]["foo"], 1579);
    home.flake_repo("b", &to_a, "bar = 789 + inputs.a.xyzzy;");
    assert_eq!(pair.check(a, "a")[0]["foo"], 1579);
    pair.lock(a, "a", Some(&["b"])).unwrap();
    assert_eq!(pair.value(a).unwrap()["foo"], 1912);
}

#[test]
fn a_flake_may_lie_in_a_submodule() {
    let (mut pair, inner) = (Pair::new(), "git+file://$HOME/root?submodules=1&dir=sub");
    pair.home.write("sub/sub.nix", "1");
    pair.home.flake_repo("sub", "", "sub = import ./sub.nix; root = import ../root.nix;");
    let root = Repo::init(pair.home.path().join("root"));
    root.write("root.nix", "2").add_submodule(&pair.home.expand("$HOME/sub"), "sub");
    let clean = pair.value(inner).unwrap();
    assert!(clean["sub"] == 1 && clean["root"] == 2 && clean["rev"].is_string(), "{clean}");
    root.write("sub/sub.nix", "3");
    let dirty = pair.value(inner).unwrap();
    assert!(dirty["sub"] == 3 && dirty["rev"].is_null(), "{dirty}");
    root.write("sub/sub.nix", "1");

    // It counts from the working folder.
    pair.home.flake_repo("root", r#"sub.url = "git+file:./sub";"#, "");
    pair.settings = "warn-dirty = false".into();
    let lock = pair.lock("$HOME/root", "root", None).unwrap();
    assert_contains(&lock, r#""url": "file:./sub""#);
}

#[test]
fn a_changed_working_tree_is_locked_only_if_that_is_allowed() {
    let (mut pair, a) = (Pair::new(), "path:$HOME/a");
    pair.home.flake_repo("one", "", "x = 123;");
    pair.home.flake("one", "", "x = 456;");
    pair.home.flake("a", r#"one.url = "git+file://$HOME/one";"#, "x = inputs.one.x;");
    assert_eq!(pair.value(a).unwrap()["x"], 456);
    both_say(pair.lock(a, "a", None), "has an unlocked input");

    pair.settings = "allow-dirty-locks = true".into();
    assert_eq!(pair.check(a, "a")[0]["x"], 456);
    pair.settings.clear();
    both_say(pair.value(a), "--allow-dirty-locks");
}

#[test]
fn only_an_impure_flake_reads_absolute_paths() {
    let pair = Pair::new();
    pair.home.write("outside", "seen");
    let rev = pair
        .home
        .flake_repo("a", "", "x = builtins.readFile $HOME/outside;")
        .git(&["rev-parse", "@"]);
    let pinned = format!(r#"(builtins.getFlake "git+file://$HOME/a?rev={rev}").x"#);
    assert_eq!(pair.evaluate(&[], &pinned).unwrap().trim(), r#""seen""#);
    both_say(pair.evaluate(&["--pure-eval"], &pinned), "forbidden in pure evaluation mode");
    both_say(
        pair.evaluate(&["--pure-eval"], r#"builtins.getFlake "git+file://$HOME/a""#),
        "unlocked",
    );
}

#[test]
fn older_lock_files_are_read_and_left_as_they_are() {
    let (pair, a) = (Pair::new(), "path:$HOME/a");
    pair.home.flake_repo("one", "", "x = 1;");
    pair.home.flake("a", r#"one.url = "git+file://$HOME/one";"#, "");
    let [_, mut lock] = pair.check(a, "a");
    pair.home.flake_repo("one", "", "x = 2;");
    for version in [6, 5] {
        lock["version"] = version.into();
        if version == 5 {
            let hash = lock["nodes"]["one"]["locked"].as_object_mut().unwrap().remove("narHash");
            lock["nodes"]["one"]["info"] = json!({ "narHash": hash });
        }
        pair.home.write("a/flake.lock", lock.to_string());
        let [value, after] = pair.check(a, "a");
        assert_eq!((&value["inputs"]["one"]["x"], &after), (&json!(1), &lock));
    }
}

#[test]
#[cfg_attr(not(has = "openssl"), ignore = "needs openssl")]
fn inputs_on_servers_are_locked_and_move_only_when_updated() {
    let (mut pair, a) = (Pair::new(), "path:$HOME/a");
    let repo = pair.home.flake_repo("lib", "", "n = 1;");
    let first = repo.git(&["rev-parse", "HEAD"]);
    let (root, certificate) = (pair.home.path().to_owned(), make_certificate(pair.home.path()));
    let git = Server::git_daemon(&root);
    let forge = Server::https(&certificate, move |asked| {
        let repo = Repo { path: root.join("lib") };
        let rev = repo.git(&["rev-parse", "main"]);
        match asked.target.rsplit_once('/').unwrap() {
            ("/api/v3/repos/a/b/commits", _) => Answer::new(
                200,
                json!({ "sha": rev, "commit": { "tree": { "sha": rev } } }).to_string(),
            ),
            ("", "latest") => {
                let link =
                    format!("https://{}/at/{rev}?rev={rev}&revCount=7", asked.header("host"));
                Answer::new(302, "")
                    .header("Location", &format!("/at/{rev}"))
                    .header("Link", &format!("<{link}>; rel=\"immutable\""))
            }
            (_, rev) => Answer::new(200, repo.archive("tar.gz", rev)),
        }
    });
    pair.settings = format!("ssl-cert-file = {}", certificate.display());
    let hub =
        format!(r#"type = "github"; owner = "a"; repo = "b"; host = "127.0.0.1:{}";"#, forge.port);
    let (git, web) = (&git.url, &forge.url);
    let inputs = format!(
        r#"hub = {{ {hub} }}; branch = {{ {hub} ref = "main"; }}; latest.url = "{web}/latest";
           git.url = "{git}/lib"; main.url = "{git}/lib?ref=main"; rev.url = "{git}/lib?rev={first}";
           shallow.url = "{git}/lib?shallow=1";"#
    );
    pair.home.flake(
        "a",
        &inputs,
        "n = builtins.mapAttrs (_: it: it.n) (removeAttrs inputs [ \"self\" ]);",
    );
    let [_, lock] = pair.check(a, "a");

    pair.home.flake_repo("lib", "", "n = 2;");
    for store in ["ours", "theirs"] {
        nix_exec_store::fs::remove_tree(&pair.home.path().join(store)).unwrap();
    }
    fs::remove_dir_all(pair.home.path().join(".cache")).unwrap();
    assert_eq!(pair.check(a, "a")[1], lock);
    pair.lock(a, "a", Some(&["hub", "git"])).unwrap();
    let moved = |value: serde_json::Value| {
        Vec::from_iter(
            value["n"].as_object().unwrap().iter().filter(|it| it.1 == 2).map(|it| it.0.clone()),
        )
    };
    assert_eq!(moved(pair.value(a).unwrap()), ["git", "hub"]);
    pair.lock(a, "a", Some(&[])).unwrap();
    assert_eq!(
        moved(pair.value(a).unwrap()),
        ["branch", "git", "hub", "latest", "main", "shallow"]
    );
}

#[test]
fn a_malformed_flake_nix_is_refused_with_its_place() {
    let pair = Pair::new();
    for (text, phrase) in [
        ("let a = 1; in { outputs = _: { }; }", "must be an attribute set"),
        ("{ }", "lacks the attribute 'outputs'"),
        ("{ outputs = { }; }", "a function"),
        ("{ outputs = import ./x.nix; }", "'outputs' in"),
        ("{ input = { }; outputs = _: { }; }", "did you mean 'inputs'"),
        ("{ description = 1; outputs = _: { }; }", "a string"),
        ("{ nixConfig.a = null; outputs = _: { }; }", "a string"),
        (r#"{ inputs.x.url = "a" + "b"; outputs = _: { }; }"#, "'inputs.x.url' in"),
        (r#"{ inputs.x = "a"; outputs = _: { }; }"#, "input 'x'"),
        ("{ inputs.x.url = 1; outputs = _: { }; }", "input 'x'"),
        (r#"{ inputs.x.flake = "no"; outputs = _: { }; }"#, "input 'x'"),
        (r#"{ inputs.x.rev = "a"; outputs = _: { }; }"#, "input 'x'"),
        (r#"{ inputs.x.follows = "a b"; outputs = _: { }; }"#, "input 'x'"),
        (r#"{ inputs.x.url = "other:a"; outputs = _: { }; }"#, "input 'x'"),
        (r#"{ inputs.x.url = "./missing"; outputs = _: { }; }"#, "input 'x'"),
        ("{ outputs = ", "syntax error"),
    ] {
        pair.home.write("a/flake.nix", text);
        let ours = pair.lock("$HOME/a", "a", None).expect_err(text).remove(0);
        assert_contains(&ours, phrase);
        assert_contains(&ours, "flake.nix");
    }
}

#[test]
fn a_lock_spells_each_git_input_as_the_reference_does() {
    let pair = Pair::new();
    let repo = pair.home.flake_repo("a+b", "", "");
    let rev = repo.git(&["rev-parse", "HEAD"]).to_uppercase();
    repo.git(&["tag", "--annotate", "--message=First", "v1"]);
    repo.git(&["clone", "--bare", ".", "../bare"]);
    repo.git(&["clone", "--branch=v1", ".", "../detached"]);
    let inputs = format!(
        r#"path = {{ type = "git"; url = "$HOME/a+b"; }};
           url = {{ type = "git"; url = "file://$HOME/a+b"; rev = "{rev}"; }};
           switches.url = "git+file://$HOME/a+b?allRefs=1&submodules=0";
           tag.url = "git+file://$HOME/a+b?ref=refs/tags/v1";
           bare.url = "git+file://$HOME/bare";
           detached.url = "git+file://$HOME/detached";"#
    );
    pair.home.flake("top", &inputs, "");
    pair.check("path:$HOME/top", "top");
}
