//! `#!nixpkgs`.

use super::User;
use crate::fetch::origin::Repo;
use crate::support::{Home, Run, assert_contains};

fn greeting(home: &Home, directives: &str) -> String {
    home.bash_script("bin/script", &format!("{directives}\n#!runtimeInputs greet\ngreet"));
    home.nix_script(&["-I", "nixpkgs=other", "bin/script"]).succeeds()
}

#[test]
fn a_script_s_packages_come_from_the_reference_that_it_names() {
    let home = Home::new();
    home.nixpkgs("other", "from the lookup path");
    let repo = Repo::init(home.nixpkgs("packages", "pinned"));
    let pin = format!("#!nixpkgs git+file://{}?rev={}", repo.url(), repo.commit());
    home.nixpkgs("packages", "the latest");
    repo.commit();
    assert_eq!(greeting(&home, &pin), "pinned");
    assert_eq!(
        greeting(&home, &format!("{pin}\n#!nixpkgsConfig {{ greeting = \"set\"; }}")),
        "set"
    );
    assert_eq!(greeting(&home, "#!nixpkgs ../packages"), "the latest");
    home.nixpkgs("packages", "edited");
    assert_eq!(greeting(&home, "#!nixpkgs ../packages"), "edited");

    home.nixpkgs("flake/sub/set", "an output");
    let outputs = "{ legacyPackages.${builtins.currentSystem} = import ./set { }; }";
    home.write("flake/sub/flake.nix", format!("{{ outputs = _: {outputs}; }}"));
    assert_eq!(greeting(&home, "#!nixpkgs path:../flake?dir=sub"), "an output");
}

#[test]
fn a_reference_that_is_wrong_or_cannot_be_had_is_not_passed_over() {
    let home = Home::new();
    home.nixpkgs("other", "from the lookup path");
    for (reference, phrase) in [("github:a", "line 4: in 'nixpkgs'"), ("./missing", "missing")] {
        home.bash_script("script", &format!("#!nixpkgs {reference}"));
        assert_contains(&home.nix_script(&["-I", "nixpkgs=other", "script"]).fails_with(1), phrase);
    }
}
