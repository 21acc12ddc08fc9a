//! Killed deployers and watchers, lost connections, and deployers that meet.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::site::{
    Host, KILL_THE_WATCHER, Machine, describe, finish, in_background, json, network, release, start,
};
use super::{User, deploy, deployer};
use crate::differential::number;
use crate::support::sshd::SSH_OPTIONS;
use crate::support::{assert_contains, path_with, wait_until};

/// A user whose folder host is at version `one`.
fn deployed() -> (User, Host) {
    let user = User::new();
    let host = Host::folder(&user, "web");
    release(&user, "one", &host, "", 0);
    (user, host)
}

#[test]
fn a_failed_rollback_is_told_and_leaves_the_switch_unfinished() {
    let (user, host) = deployed();
    release(&user, "two", &host, "", 0);
    host.write("gate-three", "");
    host.write("broken-two", "");
    describe(&user, "three", &[("web", &host, "")]);
    let running = start(&user, &["deploy"]);
    host.await_activation("three");
    assert_eq!(deploy(&user, &["status"], 1), ["web: a deployment is switching it now"]);
    kill_process(Pid::from_child(&running), Signal::INT).unwrap();
    let said =
        "web: interrupted; rolling back failed too: activation failed with status 3: two is broken";
    assert_contains(&finish(running).1, said);

    // Another machine knows it too, and does not take the old version for up to date.
    let other = User::new();
    describe(&other, "two", &[("web", &host, "")]);
    let unfinished = "web: the switch from generation 2 to generation 3 is unfinished";
    assert_eq!(deploy(&other, &["status"], 1), [unfinished]);
    assert_eq!(deploy(&other, &["plan"], 0)[0], "web: activate generation 2 again");
    host.remove("broken-two");
    assert_eq!(deploy(&other, &["deploy"], 0), ["web: now at generation 2"]);
    assert_eq!(json(&user, &["status"], 0)["web"]["state"], "healthy");
}

#[test]
fn a_killed_watcher_keeps_others_out_until_its_activation_ends() {
    let (user, host) = deployed();
    release(&user, "two", &host, "", 0);
    let linger = ": >killed; while [ -e killed ]; do sleep 0.02; done";
    host.write("hook-three", &format!("{KILL_THE_WATCHER}; {linger}"));
    describe(&user, "three", &[("web", &host, "")]);
    let running = start(&user, &["deploy"]);
    wait_until("the watcher is killed", || host.root.join("killed").exists());
    assert_eq!(json(&user, &["rollback"], 1)["web"]["state"], "busy");
    host.remove("killed");
    let (status, said) = finish(running);
    assert!(status == Some(1) && said.contains("the host's watcher has died"), "{said}");

    drop(host.at_rest());
    assert_eq!(json(&user, &["status"], 1)["web"]["state"], "unfinished");
    assert_eq!(deploy(&user, &["rollback"], 0), ["web: now at generation 2"]);
    assert_eq!(host.version(), "two");
}

#[test]
fn code_that_hangs_is_ended_and_a_server_that_it_starts_holds_no_lock() {
    let (user, host) = deployed();
    host.write("hook-two", "(while [ -e hook-two ]; do sleep 0.1; done) &");
    release(&user, "two", &host, "", 0);
    assert_eq!(deploy(&user, &["rollback"], 0), ["web: now at generation 1"]);
    host.write("gate-three", "");
    let said = release(&user, "three", &host, "timeout = 4;", 1);
    assert!(said.starts_with("web: activation timed out"), "{said}");
    assert!(said.ends_with("; rolled back to generation 1"), "{said}");
    assert_eq!(host.version(), "one");
}

#[test]
fn a_first_generation_that_fails_is_unfinished_and_other_layouts_are_refused() {
    let user = User::new();
    let host = Host::folder(&user, "web");
    host.write("broken-one", "");
    assert_contains(&release(&user, "one", &host, "", 1), "no earlier generation");
    assert_eq!(deploy(&user, &["status"], 1), ["web: the switch to generation 1 is unfinished"]);
    assert_eq!(release(&user, "two", &host, "", 0), "web: now at generation 1");
    for (state, complaint) in [("3 1\n", "in layout 3"), ("2 x\n", "damaged"), ("", "damaged")] {
        fs::write(host.links().join("state"), state).unwrap();
        assert_contains(&release(&user, "three", &host, "", 1), complaint);
    }
    assert_eq!(host.version(), "two");
}

#[test]
fn a_host_that_lacks_a_tool_is_left_alone() {
    let (user, host) = deployed();
    let tools = user.home.path().join("tools");
    fs::create_dir(&tools).and_then(|()| symlink("/bin/false", tools.join("flock"))).unwrap();
    describe(&user, "two", &[("web", &host, "")]);
    let mut command = deployer(&user, &["deploy"]);
    let (status, said) = finish(in_background(command.env("PATH", path_with(&[&tools]))));
    assert!(status == Some(1) && said.contains("the host needs the 'flock'"), "{said}");
    assert_eq!(host.version(), "one");
}

#[test]
#[ignore = "needs the reference Nix and sshd"]
fn two_deployers_never_overlap_on_a_host() {
    let (ours, theirs, machine) = (User::new(), User::new(), Machine::start());
    let (web, before) = (&machine.host, Host::folder(&theirs, "before"));
    release(&ours, "one", web, "", 0);

    // They see it free, and are then held up by another host while we begin, or begin and end.
    for (version, stays, complaint) in [("two", true, "holds"), ("three", false, "has changed")] {
        let late = format!("late-{version}");
        before.write(&format!("gate-{late}"), "");
        describe(
            &theirs,
            &late,
            &[("before", &before, ""), ("web", web, r#"after = [ "before" ];"#)],
        );
        let second = start(&theirs, &["deploy"]);
        before.await_activation(&late);
        web.write(&format!("gate-{version}"), "");
        describe(&ours, version, &[("web", web, "")]);
        let first = start(&ours, &["deploy"]);
        web.await_activation(version);
        let mut steps =
            [(web, version, first, 0, "now at"), (&before, &late, second, 1, complaint)];
        steps.rotate_left(stays.into());
        for (host, version, deployer, expected, part) in steps {
            host.remove(&format!("gate-{version}"));
            let (status, said) = finish(deployer);
            assert!(status == Some(expected) && said.contains(part), "{said}");
        }
        assert_eq!(web.version(), version);
    }

    let mut generation = 3;
    for round in 0..4 {
        describe(&ours, &format!("ours-{round}"), &[("web", web, "")]);
        describe(&theirs, &format!("theirs-{round}"), &[("web", web, "")]);
        let ends = [&ours, &theirs].map(|user| start(user, &["deploy"])).map(finish);
        let winners = ends.iter().filter(|(status, _)| *status == Some(0)).count();
        assert!(winners > 0, "{ends:?}");
        generation += winners;
    }
    assert_eq!(json(&theirs, &["status"], 0)["web"]["generation"], generation);
    assert_eq!(activations(web).len(), generation);
}

/// The versions that were activated, each of which must have ended before the next began.
#[track_caller]
fn activations(host: &Host) -> Vec<String> {
    let log = host.read("log");
    let words = Vec::from_iter(log.split_whitespace());
    let version = |words: &[&str]| match words {
        ["begin", begun, "end", ended] if begun == ended => (*begun).to_owned(),
        _ => panic!("activations overlap:\n{log}"),
    };
    words.chunks(4).map(version).collect()
}

#[test]
#[ignore = "needs the reference Nix and sshd"]
fn an_activation_that_silences_sshd_is_undone_by_the_host() {
    let (user, machine) = (User::new(), Machine::start());
    let web = &machine.host;
    release(&user, "one", web, "", 0);
    // sshd reads its settings for each new connection, and those that are open go on working.
    web.write("hook-two", "mv ../sshd.conf ../sshd.off");
    web.write("hook-one", "mv ../sshd.off ../sshd.conf");
    describe(&user, "two", &[("web", web, "confirmTimeout = 3;")]);
    // Nor may one that ssh shares pass for a new one.
    let sharing =
        format!("{SSH_OPTIONS} -oControlMaster=auto -o 'ControlPath shared' -oControlPersist=5");
    let running = in_background(deployer(&user, &["deploy"]).env("NIX_SSHOPTS", sharing));
    let (status, said) = finish(running);
    assert_contains(
        &said,
        "web: the deployer did not confirm in time; rolled back to generation 1",
    );
    assert_eq!(status, Some(1));
    assert_eq!(activations(web), ["one", "two", "one"]);
    assert_eq!(json(&user, &["status"], 0)["web"]["generation"], 1);
}

#[test]
#[ignore = "needs the reference Nix and sshd"]
fn a_connection_that_an_activation_drops_is_made_again() {
    let (user, machine) = (User::new(), Machine::start());
    let web = &machine.host;
    release(&user, "one", web, r#"check = "[ $BASH_VERSION ]";"#, 0);
    web.write("gate-two", "");
    describe(&user, "two", &[("web", web, "")]);
    let running = start(&user, &["deploy"]);
    web.await_activation("two");
    machine.sshd.listener.cut();
    web.remove("gate-two");
    let (status, said) = finish(running);
    assert!(status == Some(0) && said.contains("web: now at generation 2"), "{said}");
}

/// Deploys to two machines once for each seed, with a fault at a moment that the seed chooses.
/// Yields how often a host stayed as it was, rolled itself back, and switched.
fn deploy_with_faults(seeds: impl Iterator<Item = usize>) -> [usize; 3] {
    let (user, machines) = (User::new(), ["/bin/bash", "/bin/sh"].map(Machine::with_shell));
    let [a, b] = machines.each_ref().map(|machine| &machine.host);
    let hosts = |more| [("a", a, more), ("b", b, more)];
    // A moment counts from one of these: by the clock alone, few would fall within the switch.
    let stages = |version: &str| {
        let has_link = || {
            let links = fs::read_dir(a.links()).into_iter().flatten().flatten();
            links.map(|link| link.file_name()).any(|name| name.to_string_lossy().ends_with(version))
        };
        [true, has_link(), a.read("first") == version, a.read("second") == version]
    };
    describe(&user, "start", &hosts(""));
    let began = Instant::now();
    deploy(&user, &["deploy"], 0);
    let stage_length = began.elapsed().min(Duration::from_secs(2)) / 4;

    let (mut counts, mut before) = ([0; 3], [(); 2].map(|()| ("start".to_owned(), 1)));
    for seed in seeds {
        let (mut random, version) = (Rng::with_seed(seed as u64), format!("seed-{seed}"));
        for host in [a, b] {
            host.write(&format!("hook-{version}"), "sleep 0.1");
        }
        user.home.write("hasty.nix", network(&version, &hosts("confirmTimeout = 2;")));
        let mut command = deployer(&user, &["deploy", "--network", "hasty.nix"]);
        let running = std::cell::RefCell::new(in_background(command.process_group(0)));
        let (pid, stage) = (Pid::from_child(&running.borrow()), random.usize(..4));
        let has_ended = || running.borrow_mut().try_wait().unwrap().is_some();
        wait_until("the stage is reached", || {
            stages(&version)[stage..].contains(&true) || has_ended()
        });
        thread::sleep(stage_length.mul_f64(random.f64()));

        let fault = random.usize(..4);
        if fault < 2 {
            machines.iter().for_each(|machine| machine.sshd.listener.cut());
        }
        match fault {
            _ if has_ended() => {}
            1 | 2 => kill_process(pid, Signal::KILL).unwrap(),
            3 => kill_process_group(pid, Signal::KILL).unwrap(),
            _ => {}
        }
        let (_, said) = finish(running.into_inner());

        let _locks = [a, b].map(Host::at_rest);
        let status = json(&user, &["status"], 0);
        for ((name, host, _), (old, generation)) in hosts("").into_iter().zip(&mut before) {
            let (now, told) = (host.version(), &status[name]);
            let case =
                format!("SEED={seed}: {name} runs {now}, and status says {told}, after\n{said}");
            let is_new = now == version;
            *generation += usize::from(is_new);
            assert!(is_new || now == *old, "{case}");
            assert!(told["configuration"].as_str().unwrap().ends_with(&now), "{case}");
            assert_eq!(told["generation"], *generation, "{case}");
            let claim = said.lines().find_map(|line| line.strip_prefix(&format!("{name}: ")));
            assert!(claim.is_none_or(|it| it.starts_with("now at") == is_new), "{case}");
            counts[usize::from(activations(host).contains(&version)) + usize::from(is_new)] += 1;
            *old = now;
        }
    }
    machines.iter().for_each(|machine| machine.nix.assert_sound());
    counts
}

/// `CASES` sets how many moments, and `SEED` where to start.
#[test]
#[ignore = "needs the reference Nix and sshd"]
fn after_a_kill_or_a_lost_connection_every_host_is_whole_and_status_is_true() {
    const LANES: usize = 4;
    let (seed, count) = (number("SEED", 0), number("CASES", 32));
    let lanes = (0..LANES.min(count)).map(|lane| {
        thread::spawn(move || deploy_with_faults((seed + lane..seed + count).step_by(LANES)))
    });
    let counts = Vec::from_iter(Vec::from_iter(lanes).into_iter().map(|lane| lane.join().unwrap()));
    let [untouched, undone, switched] =
        [0, 1, 2].map(|at| counts.iter().map(|it| it[at]).sum::<usize>());
    println!(
        "{count} moments: {untouched} hosts untouched, {undone} rolled back, {switched} switched"
    );
    assert!(count < 32 || undone > 0, "no fault fell within a switch");
}
