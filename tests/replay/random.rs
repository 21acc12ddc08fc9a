//! Random IO programs with fibers replay to the same output. `CASES` and `SEED` choose them.

use fastrand::Rng;

use super::{tape, taped};
use crate::support::{Home, text};

fn program(rng: &mut Rng, depth: u32) -> String {
    let name = rng.u16(..);
    let mut inner =
        |count| Vec::from_iter((0..count).map(|_| program(rng, depth.saturating_sub(1))));
    let parts = if depth == 0 { Vec::new() } else { inner(3) };
    let seconds = format!("0.00{}", rng.u8(..6));
    let choice = match &parts[..] {
        [a, b, c] => match rng.u8(..9) {
            0 => format!("do [ {a} {b} {c} ]"),
            1 | 2 => format!("parallel {} [ {a} {b} {c} ]", rng.u8(1..4)),
            3 | 4 => format!("race [ {a} {b} {c} ]"),
            5 => format!("try (timeout {seconds} (sequence [ {a} {b} ]))"),
            6 => format!("bracket {a} (_: {b}) (_: {c})"),
            7 => format!("try (io.withLock \"lock{name}\" {a})"),
            _ => format!("bind (try {a}) (it: if it.success then {b} else {c})"),
        },
        _ => match rng.u8(..12) {
            0..3 => format!("io.sleep {seconds}"),
            3 => "io.now".into(),
            4 => "io.output [ \"sh\" \"-c\" \"echo $$\" ]".into(),
            5 => format!("try (io.readFile \"file{}\")", name % 2),
            6 => format!("io.writeFile \"file{}\" \"{name}\"", name % 2),
            7 => format!("foldM (_: unit) 0 (builtins.genList (it: it) {})", rng.u32(..20_000)),
            8 => format!(
                "bind io.now (it: when (builtins.floor (it * 1000000) / 4 * 4 == builtins.floor (it * 1000000)) (fail \"{name}\"))"
            ),
            9 => "io.glob \"file*\"".into(),
            10 => format!(
                "bind (unit 1) (_: unit (lib.builtins.unsafe-perform-io (io.sleep {seconds})))"
            ),
            _ => format!("unit {name}"),
        },
    };
    match rng.bool() {
        true => format!("(shown {name} ({choice}))"),
        false => format!("({choice})"),
    }
}

#[test]
fn random_programs_replay_to_the_same_output() {
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (first, mut seen) = (setting("SEED", 1), String::new());
    for seed in first..first + setting("CASES", 40) {
        let io = format!(
            r#"let shown = name: m: bind m (it: bind (io.println "${{toString name}} ${{builtins.toJSON it}}") (_: unit it));
            in shown 0 (try {})"#,
            program(&mut Rng::with_seed(seed), 4)
        );
        let home = Home::new();
        let [recorded, replayed] = ["--record", "--replay"].map(|flag| {
            let output = taped(&home, flag, &io).output().unwrap();
            (output.status.code(), text(&output.stdout), text(&output.stderr))
        });
        assert_eq!(recorded, replayed, "seed {seed}:\n{io}\n{}", tape(&home));
        assert_eq!(recorded.0, Some(0), "seed {seed}: {}", recorded.2);
        seen += &tape(&home);
    }
    for part in ["\"waited\"", "\"cancelled\"", "\"timeout\""] {
        assert!(seen.contains(part), "no program came to {part}");
    }
}
