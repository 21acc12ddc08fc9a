//! The impure builtins, against a machine in memory.

use std::cell::RefCell;

use super::*;
use crate::impure::import::parse_text;
use crate::world::memory::Memory;
use crate::world::{Access, Layer, Prefetcher};

/// Notes each access, and refuses those that mention a secret.
struct Watcher(Rc<RefCell<Vec<String>>>);

impl Layer for Watcher {
    fn admit(&self, _: &World, access: Access) -> Result<()> {
        self.0.borrow_mut().push(access.to_string());
        if access.to_string().contains("secret") { Err(Error::other("refused")) } else { Ok(()) }
    }

    fn confine(&self, _: Prefetcher) -> Option<Prefetcher> {
        None
    }
}

/// The printed value or the report, and what was asked of the world after the working folder.
fn outcome(expression: &str) -> (String, Vec<String>) {
    let machine = Memory(
        [
            ("/work/lib/default.nix", "{ answer = import ./link.nix; }"),
            ("/work/lib/link.nix", "-> real.nix"),
            ("/work/lib/real.nix", "42"),
            ("/work/secret", "1"),
            ("$HOME", "/work"),
            ("$NIX_PATH", "lib=/work/lib"),
        ]
        .into(),
    );
    let (mut config, asked) = (Config::default(), Rc::<RefCell<Vec<String>>>::default());
    config.settings.set("store", "dummy://");
    let layers: Vec<Box<dyn Layer>> = vec![Box::new(Watcher(asked.clone()))];
    let setup = Setup::new(config.into());
    let outcome = evaluate_on(machine, layers, super::Kin::none(&setup), setup, |ev| {
        ev.print(ev.force_deeply(parse_text(ev, expression)?)?)
    });
    (
        String::from_utf8(outcome.unwrap_or_else(|exit| exit.report)).unwrap(),
        asked.take().split_off(1),
    )
}

#[test]
fn builtins_see_only_the_machine_that_they_are_given() {
    for (expression, expected) in [
        ("(import ./lib).answer", "42"),
        ("import <lib/real.nix>", "42"),
        ("__readFile ~/lib/link.nix", r#""42""#),
        ("__hashFile \"md5\" ./lib/real.nix == __hashString \"md5\" \"42\"", "true"),
        ("__attrValues (__readDir ./lib)", r#"[ "regular" "symlink" "regular" ]"#),
        ("map __pathExists [ ./lib /etc ]", "[ true false ]"),
        ("map __getEnv [ \"HOME\" \"PATH\" ]", r#"[ "/work" "" ]"#),
    ] {
        assert_eq!(outcome(expression).0, expected, "{expression}");
    }
}

#[test]
fn a_layer_sees_what_is_asked() {
    let asked = outcome("[ __currentTime __currentSystem (__getEnv \"A\") (__readDir ./lib) ]").1;
    assert_eq!(asked, ["the time", "the system", "the variable 'A'", "the entries of '/work/lib'"]);
}

#[test]
fn a_layer_can_refuse_every_way_to_a_file_or_a_server() {
    for expression in [
        "import ./secret",
        "scopedImport { } ./secret",
        "__readFile ./secret",
        "__readDir ./secret",
        "__readFileType ./secret",
        "__pathExists ./secret",
        "__hashFile \"md5\" ./secret",
        "\"${./secret}\"",
        "__filterSource (_: _: true) ./secret",
        "__storePath ./secret",
        "__findFile [ { path = \"/work\"; } ] \"secret\"",
        "__getEnv \"secret\"",
        "__fetchurl \"file:///work/secret\"",
        "fetchGit ./secret",
    ] {
        assert!(outcome(expression).0.starts_with("error: refused"), "{expression}");
    }
}
