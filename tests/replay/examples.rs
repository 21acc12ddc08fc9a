//! Each example is recorded, and then replayed with no program, no server and no host there.

use std::collections::BTreeSet;
use std::fs;

use crate::fetch::origin::{Answer, Repo, Server};
use crate::support::{Home, Run, checkout, text};

/// A user who has the examples, and the files that evaluating them takes.
fn workplace() -> Home {
    let home = Home::new();
    home.command("cp").arg("-R").arg(checkout("examples")).arg(".").succeeds();
    home.write("src/main.c", "int main(void) { return 0; }");
    fs::copy(checkout("examples/deploy/network.nix"), home.path().join("network.nix")).unwrap();
    home
}

/// The replay is by another user, unless evaluation needs what an effect has left behind.
fn round_trip(home: &Home, other: &Home, command: &[&str], while_recording: impl Sized) -> String {
    let run = |home: &Home, flag| {
        let mut nix_exec = home.nix_exec();
        nix_exec.args(["--extra-experimental-features", "flakes", flag, "tape"]);
        nix_exec.arg(format!("examples/{}", command[0])).args(&command[1..]);
        nix_exec
    };
    let recorded = run(home, "--record").succeeds();
    drop(while_recording);
    other.write("tape", fs::read(home.path().join("tape")).unwrap());
    // What commands write to our streams is not recorded.
    let tape = super::tape(home);
    let lines = tape.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let printed = lines.filter(|it| it["effect"] == "print" || it["effect"] == "println");
    let printed =
        String::from_iter(printed.map(|it| it["request"]["text"].as_str().unwrap().to_owned()));
    assert!(recorded.ends_with(&printed), "{recorded}");
    let replayed = run(other, "--replay").env("PATH", "/no/programs").succeeds();
    let paths = [home, other].map(|it| text(it.path().as_os_str().as_encoded_bytes()));
    assert_eq!(replayed.replace(&paths[1], &paths[0]), printed);
    command[0].into()
}

#[test]
#[cfg_attr(not(all(has = "python3", has = "c++")), ignore = "needs python3 and c++")]
fn each_example_is_replayed() {
    let (home, other) = (workplace(), workplace());
    home.write("log", "::1 - - [01/Jan/2025:00:00:00 +0000] \"GET / HTTP/1.1\" 200 10\n");
    let mut done = BTreeSet::new();
    for command in [
        &["todo.nix", "add", "milk"][..],
        &["todo.nix", "list"],
        &["summarise-log.nix", "log"],
        &["rotate-backups.nix", "--into=old", "log"],
        &["test-server.nix"],
        &["hello.nix"],
        &["print-args.nix", "a"],
        &["build-c.nix", "src", "program"],
        &["deploy", "plan"],
        &["deploy", "deploy"],
        &["deploy", "status"],
    ] {
        done.insert(round_trip(&home, &other, command, ()));
    }

    let repo = Repo::init(home.path().into());
    let script = "{ args, lib }: lib.io.println \"fetched\"";
    repo.write("default.nix", script)
        .write("flake.nix", &format!("{{ outputs = _: {{ nixExec.default = {script}; }}; }}"));
    repo.write(".gitignore", "*").git(&["add", "-f", "default.nix", "flake.nix"]);
    repo.commit();
    repo.git(&["tag", "v1"]);
    let server = Server::http(|_| Answer::new(201, ""));
    let url = server.url.clone();
    done.insert(round_trip(&home, &other, &["release.nix", "--to", &url, "true"], server));
    done.insert(round_trip(&home, &home, &["bootstrap.nix", repo.url(), "v1"], ()));
    done.insert(round_trip(
        &home,
        &other,
        &["bootstrap-flake.nix", &format!("git+file://{}", repo.url())],
        (),
    ));

    for made in ["todo.txt", "old", "program", "hosts", "tests.log"] {
        assert!(home.path().join(made).exists() && !other.path().join(made).exists(), "{made}");
    }
    let names = checkout("examples")
        .read_dir()
        .unwrap()
        .map(|it| it.unwrap().file_name().into_string().unwrap());
    assert_eq!(
        BTreeSet::from_iter(names.filter(|it| it.ends_with(".nix") || it == "deploy")),
        done
    );
}
