//! Runs generated pipes with every kind of redirection, beside bash with `pipefail`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use fastrand::Rng;

use super::differences::{Tally, intended};
use super::{one_in, pick};
use crate::differential::number;
use crate::support::{Home, Run, assert_contains, text};

const OLD_CONTENTS: &str = "what was there\nbefore\n";
const BROKEN_PIPE: i32 = 141;

/// One program of a pipe, whose result does not depend on how the stages are scheduled.
#[derive(Debug)]
struct Stage {
    /// A script for sh.
    script: String,
    /// It dies of SIGPIPE if it writes after the next stage has gone.
    may_be_cut_off: bool,
    is_killed: bool,
    /// It sends its errors down the pipe.
    joins_errors: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Effect {
    Run,
    Capture,
    Exec,
    WithProcess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Inherit,
    Text,
    File(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sink {
    Inherit,
    Null,
    Capture,
    Tee,
    File(&'static str),
    Append(&'static str),
    /// One of the script's own descriptors, by its name in /dev and its number.
    Descriptor(&'static str, u8),
    Stdout,
}

#[derive(Debug)]
struct Case {
    effect: Effect,
    stages: Vec<Stage>,
    stdin: Source,
    stdout: Sink,
    stderr: Sink,
}

/// What a run has left: its status, and by name each stream and file.
#[derive(Debug, PartialEq, Eq)]
struct Outcome {
    status: i32,
    outputs: BTreeMap<&'static str, String>,
}

const FILES: [&str; 5] = ["old", "other", "new", "captured-out", "captured-err"];

fn stages(rng: &mut Rng) -> Vec<Stage> {
    let count = pick(rng, &[1, 2, 2, 3, 3, 4]);
    let mut stages = Vec::new();
    let mut must_drain = false;
    for index in 0..count {
        // Writes are made in subshells, so that a closed pipe does not end the stage itself.
        let mut script = format!("(echo error {index} >&2); ");
        script += &match std::mem::take(&mut must_drain) {
            true => format!("cat >/dev/null; : >drained-{index}; "),
            false => {
                pick(rng, &["", "exec <&-; ", "cat >/dev/null; ", "cat; ", "cat; ", "head -n 2; "])
                    .into()
            }
        };
        script += pick(rng, &["", "(echo line); ", "(echo line); ", "seq 30000; "]);
        let is_last = index + 1 == count;
        let ending = match rng.u32(..14) {
            0..5 => "exit 0".to_owned(),
            5 | 6 => format!("exit {}", pick(rng, &[1, 3, 127, 255])),
            7 => format!("kill -{} $$", pick(rng, &["TERM", "KILL", "INT"])),
            8 | 9 => "exec seq 30000".into(),
            10 => "exec >&- 2>&-; sleep 0.01".into(),
            // This SIGPIPE is a failure, since the next stage is still reading.
            11 => {
                must_drain = true;
                "kill -PIPE $$".into()
            }
            _ if is_last => "exit 0".into(),
            // The stage goes on until the next one has seen the end of its input.
            _ => {
                must_drain = true;
                format!("exec >&- 2>&-; until [ -e drained-{} ]; do sleep 0.005; done", index + 1)
            }
        };
        stages.push(Stage {
            may_be_cut_off: ending.starts_with("exec seq") && !is_last,
            is_killed: ending.starts_with("kill"),
            joins_errors: !is_last && one_in(rng, 5),
            script: script + &ending,
        });
    }
    stages
}

impl Sink {
    fn generate(rng: &mut Rng, can_capture: bool) -> Self {
        let file = pick(rng, &["old", "old", "./old", "link", "other", "new"]);
        match rng.u32(..if can_capture { 12 } else { 8 }) {
            0 | 1 => Self::Inherit,
            2 => Self::Null,
            3..6 => Self::File(file),
            6 => Self::Append(file),
            7 => pick(
                rng,
                &[
                    Self::Descriptor("stdout", 1),
                    Self::Descriptor("stderr", 2),
                    Self::Descriptor("fd/1", 1),
                ],
            ),
            8..11 => Self::Capture,
            _ => Self::Tee,
        }
    }

    /// The file that it names, by its real name.
    fn file(self) -> Option<&'static str> {
        match self {
            Self::File(name) | Self::Append(name) => {
                Some(if matches!(name, "./old" | "link") { "old" } else { name })
            }
            _ => None,
        }
    }

    fn in_nix(self) -> String {
        match self {
            Self::File(name) => format!("{{ file = {name:?}; }}"),
            Self::Append(name) => format!("{{ file = {name:?}; append = true; }}"),
            Self::Descriptor(name, _) => format!("{{ file = \"/dev/{name}\"; }}"),
            named => format!("\"{named:?}\"").to_lowercase(),
        }
    }

    /// Returns what follows a descriptor's number in bash. 3 and 4 are the script's own streams.
    fn in_bash(self, stream: &str, own: u8) -> String {
        match self {
            Self::Inherit => format!(">&{own}"),
            Self::Null => ">/dev/null".into(),
            Self::Capture | Self::Tee => format!(">captured-{stream}"),
            // The file is emptied and then appended to, so that two streams can share it.
            Self::File(name) => format!(">{name}; exec {}>>{name}", own + 2),
            Self::Append(name) => format!(">>{name}"),
            Self::Descriptor(_, number) => {
                intended("Names of descriptors");
                format!(">&{}", number + 2)
            }
            Self::Stdout => ">&5".into(),
        }
    }
}

impl Case {
    fn generate(rng: &mut Rng) -> Self {
        let effect = pick(rng, &[Effect::Run, Effect::Capture, Effect::Exec, Effect::WithProcess]);
        let stdout = Sink::generate(rng, effect != Effect::Exec);
        let stderr =
            if one_in(rng, 6) { Sink::Stdout } else { Sink::generate(rng, effect != Effect::Exec) };
        let mut stdin =
            pick(rng, &[Source::Inherit, Source::Text, Source::File("input"), Source::File("old")]);
        // A command that reads what it appends would never come to the end.
        if [stdout, stderr].iter().any(|sink| matches!(sink, Sink::Append(_)))
            && stdin == Source::File("old")
        {
            stdin = Source::Text;
        }
        Self { effect, stages: stages(rng), stdin, stdout, stderr }
    }

    fn in_nix(&self) -> String {
        let stage = |stage: &Stage| {
            let errors = if stage.joins_errors { r#"stderr = "stdout";"# } else { "" };
            format!(r#"{{ argv = [ "sh" "-c" {:?} ]; {errors} }}"#, stage.script)
        };
        let stdin = match self.stdin {
            Source::Inherit => "null".into(),
            Source::Text => r#""some\ntext\nin\nlines\n""#.into(),
            Source::File(name) => format!("{{ file = {name:?}; }}"),
        };
        let command = format!(
            "{{ pipe = [ {} ]; stdin = {stdin}; stdout = {}; stderr = {}; }}",
            String::from_iter(self.stages.iter().map(stage)),
            self.stdout.in_nix(),
            self.stderr.in_nix()
        );
        let effect = match self.effect {
            Effect::Run => format!(
                "lib.map (outcome: outcome.value or outcome.error) (try (io.run {command}))"
            ),
            Effect::Capture => format!("io.capture {command}"),
            Effect::Exec => format!("io.exec {command}"),
            Effect::WithProcess => format!("io.withProcess {command} (process: process.wait)"),
        };
        format!(
            r#"bind (timeout 60 ({effect})) (result: do [
                (io.writeFile "captured-out" (result.stdout or ""))
                (io.writeFile "captured-err" (result.stderr or ""))
                (io.exit (result.status or 0)) ])"#
        )
    }

    /// The pipe writes to 5 and 6. bash's own remarks about killed stages are discarded.
    fn in_bash(&self) -> String {
        let stdin = match self.stdin {
            Source::Inherit => "",
            Source::Text => r"< <(printf 'some\ntext\nin\nlines\n')",
            Source::File("old") => "<copy-of-old",
            Source::File(_) => "<input",
        };
        let stage = |stage: &Stage| {
            format!("sh -c '{}' 2>&{}", stage.script, if stage.joins_errors { 1 } else { 6 })
        };
        let shown = |sink, stream, own| match sink {
            Sink::Tee => format!("cat captured-{stream} >&{own}"),
            _ => String::new(),
        };
        format!(
            "set -o pipefail; trap : INT; exec 3>&1 4>&2 2>/dev/null {stdin}
            exec 5{}; exec 6{}
            {} >&5
            echo \"${{PIPESTATUS[*]}}\" >statuses
            {}
            {}",
            self.stdout.in_bash("out", 3),
            self.stderr.in_bash("err", 4),
            Vec::from_iter(self.stages.iter().map(stage)).join(" | "),
            shown(self.stdout, "out", 3),
            if self.stderr == Sink::Stdout { String::new() } else { shown(self.stderr, "err", 4) },
        )
    }

    fn run(&self, command: impl FnOnce(&Home) -> Command) -> (Home, Outcome) {
        let home = Home::new();
        for name in ["old", "copy-of-old", "other"] {
            home.write(name, OLD_CONTENTS);
        }
        std::os::unix::fs::symlink("old", home.path().join("link")).unwrap();
        let mut command = command(&home);
        command.stdin(File::open(home.write("input", "1\n2\n3\n4\n")).unwrap());
        // These are files, in which a second position would overwrite what came before.
        command.stdout(File::create(home.path().join("stdout")).unwrap());
        command.stderr(File::create(home.path().join("stderr")).unwrap());
        let status = command.status().unwrap();
        let read = |name| (name, text(&fs::read(home.path().join(name)).unwrap_or_default()));
        let outputs = FILES.into_iter().chain(["stdout", "stderr"]).map(read).collect();
        let status = status.code().unwrap_or_else(|| 128 + status.signal().unwrap());
        (home, Outcome { status, outputs })
    }

    /// Returns bash's outcome, with the differences that we intend.
    fn expected(&self, tally: &mut Tally) -> Outcome {
        let (home, mut outcome) = self.run(|home| {
            let mut bash = home.command("bash");
            bash.args(["-c", &self.in_bash()]);
            bash
        });
        let statuses = fs::read_to_string(home.path().join("statuses")).unwrap();
        outcome.status = 0;
        for (stage, status) in self.stages.iter().zip(statuses.split_whitespace()) {
            match status.parse().unwrap() {
                0 => {}
                BROKEN_PIPE if stage.may_be_cut_off => {
                    tally.count(intended("Stages that are cut off"))
                }
                failure => outcome.status = failure,
            }
        }
        for sink in [self.stdout, self.stderr] {
            let Sink::File(_) = sink else { continue };
            let name = sink.file().unwrap();
            let is_written_at_once =
                self.effect == Effect::WithProcess && self.stdin != Source::File(name);
            if self.stages.iter().any(|stage| stage.is_killed) && !is_written_at_once {
                tally.count(intended("Output to a file"));
                outcome.outputs.insert(name, if name == "new" { "" } else { OLD_CONTENTS }.into());
            }
        }
        if self.effect == Effect::Run && outcome.status != 0 {
            outcome
                .outputs
                .extend(["captured-out", "captured-err"].map(|name| (name, String::new())));
        }
        outcome
    }
}

/// Where several stages write to one place, their order is not fixed, even within a line.
fn is_alike(ours: &str, theirs: &str) -> bool {
    let histogram = |text: &str| {
        let mut counts = [0_usize; 256];
        text.bytes().for_each(|byte| counts[usize::from(byte)] += 1);
        counts
    };
    ours == theirs || theirs.contains("error") && histogram(ours) == histogram(theirs)
}

#[test]
fn pipes_do_what_they_do_in_bash() {
    let first = number("SEED", 0);
    let mut tally = Tally::default();
    let mut reports = String::new();
    for seed in first..first + number("CASES", 300) {
        let case = Case::generate(&mut Rng::with_seed(seed as u64));
        let expected = case.expected(&mut tally);
        let (home, ours) = case.run(|home| home.script(&case.in_nix()));
        assert!(!home.command("ls").arg("-A").succeeds().contains(".nix-exec-"), "SEED={seed}");
        let differs = |name: &&str| !is_alike(&ours.outputs[name], &expected.outputs[name]);
        let names = Vec::from_iter(ours.outputs.keys().copied().filter(differs));
        if ours.status == expected.status && names.is_empty() {
            tally.count(if ours.status == 0 {
                "the same, with status 0"
            } else {
                "the same failure"
            });
            continue;
        }
        reports +=
            &format!("SEED={seed}: {case:?}\n  status {}, not {}\n", ours.status, expected.status);
        for name in names {
            reports += &format!(
                "  {name}: {:.200}\n  not: {:.200}\n",
                ours.outputs[name], expected.outputs[name]
            );
        }
    }
    tally.print();
    assert!(reports.is_empty(), "{reports}");
}

#[test]
fn a_program_that_cannot_start_has_the_status_that_bash_gives() {
    let home = Home::new();
    let setup = r#"mkdir bin directory; echo true >bin/plain; ln -s nowhere bin/dangling
        printf '#!/bin/sh\r\n' >bin/from-windows; printf '\177ELF\0\0\0\0' >bin/foreign
        printf 'exit $1' >bin/bare; chmod +x bin/from-windows bin/foreign bin/bare"#;
    home.command("sh").args(["-c", setup]).succeeds();
    let path = crate::support::path_with(&[&home.path().join("bin")]);
    intended("Scripts without `#!`");
    for program in [
        "missing",
        "plain",
        "dangling",
        "from-windows",
        "foreign",
        "bare",
        "./directory",
        "bin/bare",
    ] {
        let mut bash = home.command("bash");
        let expected =
            bash.env("PATH", &path).args(["-c", &format!("{program} 7")]).output().unwrap().status;
        for command in [
            format!(r#"[ "{program}" 7 ]"#),
            format!(r#"{{ pipe = [ [ "true" ] [ "{program}" 7 ] ]; }}"#),
        ] {
            let io =
                format!("bind (try (io.run {command})) (outcome: io.exit outcome.error.status)");
            assert_eq!(
                home.script(&io).env("PATH", &path).status().unwrap(),
                expected,
                "{command}"
            );
        }
    }
    let message = home.script(r#"io.run [ "bin/from-windows" ]"#).fails_with(1);
    assert_contains(&message, r#"its interpreter "/bin/sh\r" is missing"#);
}

#[test]
fn nothing_is_started_or_opened_for_a_pipe_that_cannot_run() {
    intended("Missing programs");
    let home = Home::new();
    home.write("out", "old");
    for stage in [r#"[ "missing" ]"#, r#"{ argv = [ "true" ]; cwd = "missing"; }"#] {
        let command =
            format!(r#"{{ pipe = [ [ "touch" "started" ] {stage} ]; stdout.file = "out"; }}"#);
        home.script(&format!("io.withProcess {command} (process: process.wait)")).fails_with(1);
        assert_eq!(home.command("sh").args(["-c", "ls -A; cat out"]).succeeds(), "out\nold");
    }
}

#[test]
fn an_exec_that_fails_leaves_the_script_as_it_was() {
    let home = Home::new();
    home.write("elsewhere/broken", "#!/nowhere\n");
    let io = r#"do [ (io.chmod "+x" "elsewhere/broken")
        (try (io.exec { argv = [ "./broken" ]; cwd = "elsewhere"; stdin = "text"; stdout = "null"; }))
        (bind io.readStdin io.print) (bind io.cwd io.print) ]"#;
    assert_eq!(home.script(io).succeeds(), home.path().to_str().unwrap());
}

#[test]
fn a_command_whose_reader_has_gone_ends_the_script_quietly() {
    let home = Home::new();
    for effect in [
        r#"io.run [ "yes" ]"#,
        r#"io.run { pipe = [ [ "yes" ] [ "cat" ] ]; }"#,
        r#"io.run { argv = [ "yes" ]; stdout = "tee"; }"#,
        r#"io.run { argv = [ "yes" ]; stdout.file = "/dev/stdout"; }"#,
        r#"io.writeFile "/dev/stdout" "text""#,
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let io = format!(
            r#"bracket (unit 1) (_: io.eprintln "released") (_: let loop = bind (try ({effect})) (_: loop); in loop)"#
        );
        let output = home.script(&io).stdout(writer).output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGPIPE), "{effect}");
        assert_eq!(text(&output.stderr), "released\n");
    }
}
