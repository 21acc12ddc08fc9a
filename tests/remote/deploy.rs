//! `examples/deploy`.

mod failures;
mod first_release;
mod replayed;
mod rollout;
mod secrets;
mod site;

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::User;
use crate::support::daemon::{Installation, Release};
use crate::support::sshd::SshHost;
use crate::support::{Run, assert_contains, checkout, text, wait_until};

fn deployer(user: &User, args: &[&str]) -> Command {
    let mut command = user.prepare(user.home.nix_exec());
    command.env("NIX_REMOTE", "embedded").arg(checkout("examples/deploy")).args(args);
    command
}

/// Runs the deployer, which must end with `status`, and yields a line for each host.
#[track_caller]
fn deploy(user: &User, args: &[&str], status: i32) -> Vec<String> {
    let output = deployer(user, args).output().unwrap();
    assert_eq!(
        output.status.code(),
        Some(status),
        "{}{}",
        text(&output.stdout),
        text(&output.stderr)
    );
    text(&output.stdout).lines().map(str::to_owned).collect()
}

/// Writes the example's network with other greetings, and with `changes` to each host.
fn describe(user: &User, greetings: [&str; 3], changes: [&str; 3]) {
    let mut example = fs::read_to_string(checkout("examples/deploy/network.nix")).unwrap();
    for (nth, greeting) in ["first", "second", "third"].into_iter().zip(greetings) {
        example = example.replace(&format!("Hello from the {nth} host"), greeting);
    }
    user.home.write("example.nix", example);
    let [a, b, c] = changes;
    user.home.write("network.nix", format!(
        "let it = import ./example.nix; in it // {{ defaults.checkAttempts = 1; hosts = with it.hosts;
         {{ web1 = web1 // {{ {a} }}; web2 = web2 // {{ {b} }}; web3 = web3 // {{ {c} }}; }}; }}"
    ));
}

fn page(root: &Path) -> String {
    fs::read_to_string(root.join("srv/index.html")).unwrap_or_default().trim().to_owned()
}

fn pages(user: &User) -> [String; 3] {
    ["web1", "web2", "web3"].map(|name| page(&user.home.path().join("hosts").join(name)))
}

#[test]
fn the_example_plans_deploys_and_rolls_back_on_folders() {
    let user = User::new();
    fs::copy(checkout("examples/deploy/network.nix"), user.home.path().join("network.nix"))
        .unwrap();
    assert!(deploy(&user, &["plan"], 0)[0].starts_with("web1: install /"));
    assert!(!user.home.path().join("hosts").exists());
    assert_eq!(deploy(&user, &["deploy"], 0)[2], "web3: now at generation 1");
    assert_eq!(pages(&user)[0], "Hello from the first host");

    describe(&user, ["new", "Hello from the second host", "new"], [""; 3]);
    let expected = ["web1: now at generation 2", "web2: up to date"];
    assert_eq!(deploy(&user, &["deploy", "web2", "web1"], 0), expected);
    let plan = deploy(&user, &["plan"], 0);
    assert!(plan[0] == "web1: up to date" && plan[2].starts_with("web3: update /"), "{plan:?}");
    let expected =
        ["web1: now at generation 1", "web2: there is no earlier generation to return to"];
    assert_eq!(deploy(&user, &["rollback", "web1", "web2"], 1), expected);
    assert_eq!(pages(&user)[0], "Hello from the first host");

    fs::remove_file(user.home.path().join("hosts/web2/srv/index.html")).unwrap();
    let status = deploy(&user, &["status"], 1);
    assert!(
        status[0].ends_with(", healthy") && status[1].ends_with("the page is empty"),
        "{status:?}"
    );
    assert_contains(&deployer(&user, &["status", "web9"]).fails_with(1), "no host 'web9'");
    assert_contains(&deployer(&user, &["launch"]).fails_with(2), "usage:");
}

#[test]
fn nothing_is_activated_unless_every_build_and_copy_succeeds() {
    let user = User::new();
    describe(
        &user,
        ["a"; 3],
        ["", r#"configuration = (import <nix-exec/host>).runCommand "bad" {} "false";"#, ""],
    );
    deploy(&user, &["deploy"], 100);
    describe(&user, ["a"; 3], ["", r#"store = "unix://./no-socket";"#, ""]);
    assert!(deploy(&user, &["deploy"], 1)[0].starts_with("web2: copying to"));
    assert_eq!(pages(&user), [""; 3]);
    assert!(!user.home.path().join("demo.state.json").exists());
}

#[test]
fn an_interrupted_host_is_rolled_back_and_the_others_are_recorded() {
    let user = User::new();
    describe(&user, ["old"; 3], [""; 3]);
    deploy(&user, &["deploy"], 0);
    describe(&user, ["new"; 3], ["", "", r#"check = ": > checking; sleep 600";"#]);
    let mut running =
        deployer(&user, &["--parallel", "1", "deploy"]).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the last host is being checked", || user.home.path().join("checking").exists());
    assert_contains(&deployer(&user, &["rollback"]).fails_with(1), "no other deployment");
    kill_process(Pid::from_child(&running), Signal::TERM).unwrap();
    assert_eq!(running.wait().unwrap().code(), None);

    assert_eq!(pages(&user), ["new", "new", "old"]);
    let status = deploy(&user, &["status"], 0);
    assert!(
        status[1].starts_with("web2: generation 2") && status[2].starts_with("web3: generation 1")
    );
    assert!(!user.home.path().join("demo.state.json.lock").exists());
}

#[test]
#[ignore = "needs the reference Nix, Nix 2.8, sshd and user namespaces"]
fn of_three_ssh_hosts_the_unhealthy_one_is_rolled_back() {
    let user = User::new();
    let machines = [Release::Reference, Release::Reference, Release::Oldest]
        .map(|it| Installation::new(it, ""));
    let servers = machines.each_ref().map(|nix| SshHost::start(nix, &[]));
    let targets = [0, 1, 2].map(|index| {
        let (port, key, root) =
            (servers[index].listener.port, servers[index].key(), machines[index].root());
        format!(r#"ssh = "127.0.0.1"; port = {port}; identityFile = {key:?}; root = {root:?};"#)
    });
    let pages = || machines.each_ref().map(|nix| page(&nix.root()));

    describe(&user, ["old"; 3], targets.each_ref().map(String::as_str));
    deploy(&user, &["deploy"], 0);
    // What a rollback needs must outlast the host's garbage collector.
    machines[1].command("nix-store").arg("--gc").succeeds();
    describe(&user, ["new", "", "new"], targets.each_ref().map(String::as_str));
    let expected = [
        "web1: now at generation 2",
        "web2: the health check failed with status 1: the page is empty; rolled back to generation 1",
        "web3: now at generation 2",
    ];
    assert_eq!(deploy(&user, &["deploy"], 1), expected);
    assert_eq!(pages(), ["new", "old", "new"]);

    let status = deploy(&user, &["status"], 0);
    assert!(
        status[1].starts_with("web2: generation 1") && status[1].ends_with("healthy"),
        "{status:?}"
    );
    assert_eq!(deploy(&user, &["rollback", "web3"], 0), ["web3: now at generation 1"]);
    assert_eq!(pages(), ["new", "old", "old"]);
    machines.iter().for_each(Installation::assert_sound);
}
