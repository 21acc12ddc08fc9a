//! A deployment over ssh is recorded, and replayed with no host there.

use super::User;
use super::site::{Machine, describe};
use crate::support::{Run, checkout};

#[test]
#[ignore = "needs the reference Nix and sshd"]
fn a_deployment_is_replayed_by_another_user_without_its_hosts() {
    let deploy = |user: &User, flag| {
        let mut command = user.prepare(user.home.nix_exec());
        command.args([flag, "tape"]).arg(checkout("examples/deploy")).arg("deploy");
        command
    };
    let (user, other, machines) = (User::new(), User::new(), [(); 2].map(|()| Machine::start()));
    describe(&user, "one", &[("a", &machines[0].host, ""), ("b", &machines[1].host, "")]);
    let recorded = deploy(&user, "--record").succeeds();
    assert_eq!(machines.each_ref().map(|it| it.host.version()), ["one"; 2]);
    drop(machines);
    other.home.write("tape", std::fs::read(user.home.path().join("tape")).unwrap());
    assert_eq!(deploy(&other, "--replay").env("PATH", "/no/programs").succeeds(), recorded);
}
