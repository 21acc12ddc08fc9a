//! Evaluating in one store and building in another.

use super::place::{Run, with_plain_store};

#[test]
pub fn derivations_stay_in_the_store_of_the_evaluation() {
    with_plain_store(|place| {
        let (home, dir) =
            (place.home.display(), place.nix_store(&["--add", "prelude.nix"]).ok().out);
        let dir = dir.rsplit_once('/').unwrap().0;
        let options = ["--eval-store", &format!("{home}/evaluation?store={dir}")];
        let imported = r#"bare "imported" {} "echo 1 > $out""#;
        let top = format!(
            r#"bare "top" {{ n = import ({imported}); }} "echo $n ${{middle}} ${{./prelude.nix}} > $out""#
        );
        let said = place.build(&top).with(&options).with(&["--dry-run"]).ok().err;
        assert!(said.contains("these 3 derivations will be built"), "{said}");
        assert!(place.read(&place.build(&top).with(&options).ok().out).starts_with("1 "));

        let mut outputs = place.contents();
        // A daemon builds only the derivations that it holds.
        outputs.retain(|name| place.store.starts_with("local") || !name.ends_with(".drv"));
        assert_eq!(outputs, ["imported", "leaf", "middle", "prelude.nix", "top"]);
        let held = place.tool_on(options[1], "nix-store").with(&["--dump-db"]).ok().out;
        assert!(
            held.contains("-top.drv\n") && held.contains("-imported\n") && !held.contains("-top\n")
        );
    });
}
