//! Trees whose paths are longer than the kernel takes, and deeper than we have descriptors.

use std::process::Command;

use super::place::{Place, Run, with_plain_store};

/// Leaves 60 read-only folders in `top`, 9000 bytes down, and at the bottom a file with `$leaf`.
const DIG: &str = r#"
    for $top (@ARGV) {
        mkdir $top; chdir $top or die;
        for (1..60) { mkdir "x" x 149 or die; chmod 0555, "."; chdir "x" x 149 or die }
        open F, ">file" or die; print F $ENV{leaf}; close F; chmod 0555, ".";
    }
"#;

fn with_few_descriptors(place: &Place, command: &Command) -> Command {
    let mut outer = place.program("prlimit").with(&["--nofile=48"]);
    outer.arg(command.get_program()).args(command.get_args());
    outer
}

#[test]
fn a_deep_output_is_scanned_copied_and_collected() {
    with_plain_store(|place| {
        place.write("dig.pl", DIG);
        let run = |command| with_few_descriptors(place, &command).ok();
        // With the network, the output is also copied before it is registered.
        let deep = r#"sh "deep" { inherit leaf; __network = 1; } "perl ${./dig.pl} $out $PWD""#;
        let output = run(place.build(deep)).out;
        assert!(place.nix_store(&["-q", "--references", &output]).ok().out.ends_with("-leaf"));
        run(place.nix_store(&["--verify", "--check-contents"]));

        let nar = run(place.nix_store(&["--dump", &output])).bytes;
        with_few_descriptors(place, &place.nix_store(&["--restore", "copy"])).fed(&nar).ok();
        let added = run(place.nix_store(&["--add", "copy"])).out;
        assert!(run(place.nix_store(&["--dump", &added])).bytes == nar);

        let far_down = format!("copy{}", format!("/{}", "x".repeat(149)).repeat(40));
        run(place.script(&[], &format!(r#"removeTree "{far_down}""#)));
        assert!(run(place.nix_store(&["--dump", "copy"])).bytes.len() < nar.len());
        run(place.script(&[], r#"removeTree "copy""#));
        assert!(!place.home.join("copy").exists());

        place.program("perl").with(&["dig.pl", "state/gcroots/deep"]).ok();
        run(place.nix_store(&["--gc"]));
        assert_eq!(place.contents(), [""; 0]);
    });
}
