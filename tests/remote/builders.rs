//! Building on other machines, through a real `sshd` and a real `nix-daemon`.

use std::fs;
use std::process::{Command, Stdio};

use super::{User, count, run};
use crate::support::daemon::{Clients, Daemon, Installation, Release};
use crate::support::sshd::SshHost;
use crate::support::{Run, assert_contains, text, wait_until};

const FOREIGN: &str = "extra-platforms = riscv64-linux\nsystem-features = gpu ca-derivations";

struct Machine {
    ssh: SshHost,
    nix: Installation,
}

impl Machine {
    fn new(release: Release, settings: &str) -> Self {
        let nix = Installation::new(release, &format!("{FOREIGN}\n{settings}"));
        nix.assert_sound();
        Self { ssh: SshHost::start(&nix, &[]), nix }
    }

    /// Its line in a machines file, with `columns` from the number of jobs on.
    fn line(&self, columns: &str) -> String {
        format!("{} riscv64-linux {} {columns}", self.ssh.address(), self.ssh.key().display())
    }
}

fn build_on(user: &User, builders: &str, expression: &str) -> Command {
    let mut command = user.build(expression);
    command.args(["--builders", builders, "--extra-experimental-features", "ca-derivations"]);
    command
}

/// Made here, then there with two outputs, then here again.
const ROUND_TRIP: &str = r#"let there = foreign "there" { outputs = [ "out" "dev" ]; }
    "echo working; read -r line < ${top}; echo $line > $out; echo $out > $dev";
    in make "back" {} "echo ${there.dev} > $out""#;

#[test]
#[ignore = "needs the reference Nix, Nix 2.8, sshd, a static BusyBox and user namespaces"]
fn a_build_for_another_system_goes_over_ssh_and_comes_back() {
    for release in [Release::Reference, Release::Oldest] {
        let (user, machine) = (User::new(), Machine::new(release, ""));
        assert_contains(
            &user.build(ROUND_TRIP).fails_with(1),
            "a 'riscv64-linux' with features {} is required",
        );

        let file = user
            .home
            .write("machines", machine.line(&format!("1 1 - - {}", machine.ssh.public_key())));
        let builders = format!("@{}", file.display());
        let (back, said) = run(&mut build_on(&user, &builders, ROUND_TRIP));
        assert_contains(&said, &format!("-there.drv' on '{}'", machine.ssh.address()));
        assert_eq!(user.outputs(), ["back", "leaf", "middle", "note", "there", "there-dev", "top"]);
        let dev = user.read(&format!("store{back}"));
        assert!(machine.nix.has(dev.trim()) && !machine.nix.has(&back));
        assert_eq!(user.tool("nix-store").args(["--read-log", dev.trim()]).succeeds(), "working\n");
        user.assert_sound();

        let said =
            build_on(&user, &builders, r#"foreign "bad" {} "echo why; exit 3""#).fails_with(100);
        assert!(
            said.contains("exit code 3") && said.contains("why") && !said.contains("warning"),
            "{said}"
        );
    }
}

#[test]
#[ignore = "needs the reference Nix, sshd, a static BusyBox and user namespaces"]
fn features_choose_the_machine_and_content_addressed_outputs_come_back() {
    let user = User::new();
    let [plain, special] = [(); 2].map(|()| Machine::new(Release::Reference, ""));
    let builders = format!("{}; {}", plain.line("1 1 ca-derivations"), special.line("1 9 - gpu"));
    let (outputs, _) = run(&mut build_on(
        &user,
        &builders,
        r#"[
        (foreign "a" { requiredSystemFeatures = [ "gpu" ]; } "echo > $out")
        (foreign "b" { __contentAddressed = true; } "echo ${leaf} $out > $out")
        (foreign "c" { outputHashAlgo = "md5"; outputHash = builtins.hashString "md5" "c"; } "printf c > $out")
    ]"#,
    ));
    let places: Vec<_> =
        outputs.lines().map(|path| (plain.nix.has(path), special.nix.has(path))).collect();
    assert_eq!(places, [(false, true), (true, false), (true, false)]);
    user.assert_sound();

    let ours_only = r#"foreign "d" { __network = true; } "echo > $out""#;
    assert_contains(&build_on(&user, &builders, ours_only).fails_with(1), "is required");
}

#[test]
#[ignore = "needs the reference Nix, sshd, a static BusyBox and user namespaces"]
fn stopping_one_of_two_builders_in_mid_build_loses_nothing() {
    let user = User::new();
    // A builder says that it has come, and then waits for its machine's gate to open.
    let [(doomed, doomed_gate), (spare, spare_gate)] = ["doomed", "spare"].map(|name| {
        let gate = user.home.path().join(name);
        fs::create_dir(&gate).unwrap();
        (
            Machine::new(
                Release::Reference,
                &format!("extra-sandbox-paths = /gate={}", gate.display()),
            ),
            gate,
        )
    });
    let jobs = r#"builtins.genList (n: foreign "job" {} ''
        : > /gate/came; until [ -e /gate/open ]; do sleep 0.05; done; echo ${toString n} ${leaf} > $out
    '') 3"#;
    let mut command = build_on(&user, &format!("{}; {}", doomed.line("1"), spare.line("1")), jobs);
    let build = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("both machines build", || {
        doomed_gate.join("came").exists() && spare_gate.join("came").exists()
    });
    doomed.ssh.listener.stop();
    fs::write(spare_gate.join("open"), "").unwrap();

    let ended = build.wait_with_output().unwrap();
    let said = text(&ended.stderr);
    assert!(ended.status.success() && count(&said, "warning") == 1, "{said}");
    assert_contains(&said, &format!("going on without the builder '{}'", doomed.ssh.address()));
    let outputs = text(&ended.stdout);
    let numbers: String =
        outputs.lines().map(|path| user.read(&format!("store{path}")).remove(0)).collect();
    assert_eq!(numbers, "012");
    user.assert_sound();
}

#[test]
#[ignore = "needs the reference Nix, sshd, a static BusyBox and user namespaces"]
fn a_builder_with_the_wrong_host_key_is_passed_over() {
    let [machine, other] = [(); 2].map(|()| Machine::new(Release::Reference, ""));
    let builders = machine.line(&format!("1 1 - - {}", other.ssh.public_key()));
    let said = build_on(&User::new(), &builders, r#"foreign "a" {} "echo > $out""#).fails_with(1);
    assert_contains(&said, "Host key verification failed");
}

#[test]
#[ignore = "needs the reference Nix, Nix 2.8, a static BusyBox and user namespaces"]
fn a_builder_that_distrusts_us_builds_from_the_derivations() {
    for release in [Release::Reference, Release::Oldest] {
        let daemon = Daemon::with_settings(release, Clients::Untrusted, FOREIGN);
        for expression in [ROUND_TRIP, r#"foreign "alone" {} "echo > $out""#] {
            let user = User::new();
            let (_, said) =
                run(&mut build_on(&user, &format!("{} riscv64-linux", daemon.uri()), expression));
            assert_eq!(count(&said, "going on without"), 0, "{said}");
            user.assert_sound();
        }
    }
}

#[test]
#[cfg_attr(not(has = "user namespaces"), ignore = "needs user namespaces")]
fn a_folder_is_a_builder() {
    let user = User::new();
    let special = r#"make "special" { requiredSystemFeatures = [ "gpu" ]; } "echo working; echo ${top} > $out""#;
    assert_contains(
        &build_on(&user, "./store - - 1 1 gpu", special).fails_with(1),
        "the store that we are building for",
    );
    let (built, said) = run(&mut build_on(&user, "./other - - 1 1 gpu", special));
    assert_eq!(count(&said, "working"), 1, "{said}");
    assert_eq!(user.read(&format!("other{built}")), user.read(&format!("store{built}")));
    let failing = r#"make "bad" {} "exit 3""#;
    assert_contains(&build_on(&user, "./other", failing).arg("-j0").fails_with(100), "exit code 3");
    user.assert_sound();
}

#[test]
#[ignore = "needs the reference Nix and user namespaces"]
fn builders_fill_a_cache() {
    let user = User::new();
    let cache = format!("file://{}/cache?compression=none", user.home.path().display());
    let both = r#"[ top (make "floating" { __contentAddressed = true; } "echo ${leaf} > $out") ]"#;
    let build = |builders| {
        let mut command = build_on(&user, builders, both);
        command.args(["--store", &cache]);
        command
    };
    assert_contains(&build("").fails_with(1), "'--builders'");
    let (built, _) = run(&mut build("./other - - 1 1 ca-derivations"));
    assert_eq!(run(&mut build("")), (built.clone(), String::new()));
    let verify = ["store", "verify", "--no-trust", "--recursive", "--store", &cache];
    user.reference("theirs", "nix").args(verify).args(built.lines()).succeeds();
}
