//! One libFuzzer program for all our parsers. `FUZZ_TARGET` names a row of [`TARGETS`], and
//! `fuzz/run` goes through them. A target may refuse its input, but must not panic, crash or hang;
//! and where a format has a writer, what was read must survive being written and read again.

#![no_main]

use std::io;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use nix_exec_builtins::{Setup, Tape, evaluate, parse_text, run_script};
use nix_exec_evaluator::{Dialect, Interrupter, Program};
use nix_exec_script::{Directives, Expression};
use nix_exec_store::{Config, Derivation, Level, Log, StoreDir, nar};

type Target = fn(&[u8]);

/// Each has a folder of this name in the corpus that `fuzz/seed` makes.
const TARGETS: &[(&str, Target)] = &[
    ("archive", nix_exec_fetchers::fuzzing::archive),
    ("aterm", aterm),
    ("directives", directives),
    ("lock", nix_exec_fetchers::fuzzing::lock),
    ("nar", nar),
    ("narinfo", nix_exec_store::fuzzing::narinfo),
    ("recording", recording),
    ("regex", regex),
    ("source", source),
    ("wire", nix_exec_store::fuzzing::wire),
];

static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|row| row.0 == name).expect("FUZZ_TARGET must name a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| CHOSEN(input));

fn source(input: &[u8]) {
    let dialect = Dialect { pipe_operators: true, ..Dialect::default() };
    if let Ok(program) = Program::compile(input, dialect) {
        // SAFETY: the bytes are what `to_bytes` gave.
        assert_eq!(unsafe { Program::from_bytes(&program.to_bytes()) }, Some(program));
    }
}

fn setup() -> Setup {
    let mut config = Config { log: Log::to(Level::Error, io::sink()), ..Config::default() };
    config.settings.set("store", "dummy://");
    Setup::new(Arc::new(config))
}

/// A line with a pattern, and then a text.
fn regex(input: &[u8]) {
    // Backtracking may take for ever, as in Nix. It must give way to an interrupt, though.
    static RUNNING: LazyLock<Mutex<Option<Interrupter>>> = LazyLock::new(|| {
        std::thread::spawn(|| {
            loop {
                std::thread::sleep(Duration::from_millis(20));
                RUNNING.lock().unwrap().iter().for_each(Interrupter::interrupt);
            }
        });
        Mutex::default()
    });
    let mut lines = input.split(|byte| *byte == b'\n');
    let parts = [(); 2].map(|()| lines.next().unwrap_or_default());
    _ = evaluate(setup(), |ev| {
        *RUNNING.lock().unwrap() = Some(ev.interrupter());
        let both = parse_text(ev, "regex: text: __seq (__match regex text) (__split regex text)")?;
        ev.call(both, &parts.map(|part| ev.string(part))).map(drop)
    });
}

fn aterm(input: &[u8]) {
    let dir = &StoreDir::default();
    let Ok(derivation) = Derivation::from_aterm(dir, "a", input) else { return };
    // As by Nix, the system is written without escapes.
    if !derivation.system.iter().any(|byte| b"\"\\".contains(byte)) {
        assert_eq!(Derivation::from_aterm(dir, "a", &derivation.to_aterm(dir)), Ok(derivation));
    }
}

/// A tree has only one NAR.
fn nar(input: &[u8]) {
    _ = nar::read_file(&mut &*input, 1 << 20);
    let (mut rest, mut copied) = (input, Vec::new());
    if nar::copy(&mut rest, &mut copied).is_err() {
        return;
    }
    assert_eq!([&copied, rest].concat(), input);
    let folder = tempfile::tempdir().unwrap();
    let (tree, mut dumped) = (folder.path().join("tree"), Vec::new());
    // The file system has limits of its own.
    if nar::restore(&mut &*input, &tree).is_ok() {
        nar::dump(&tree, &mut dumped).unwrap();
        assert_eq!(dumped, copied);
    }
}

fn directives(input: &[u8]) {
    let Ok(directives) = Directives::parse(input, "#!") else { return };
    directives.to_json();
    let inputs = directives.build_inputs.iter().chain(&directives.runtime_inputs);
    for expression in inputs.chain(&directives.nixpkgs_config) {
        assert_eq!(Expression::parse(expression.as_str().as_bytes()).as_ref(), Ok(expression));
    }
}

/// It is replayed too, since a response is decoded only when its effect is asked for.
fn recording(input: &[u8]) {
    let (file, mut setup) = (tempfile::NamedTempFile::new().unwrap(), setup());
    std::fs::write(&file, input).unwrap();
    setup.tape = Some(Tape::Replay(file.path().into()));
    _ = evaluate(setup, |ev| {
        run_script(ev, parse_text(ev, include_str!("replayed.nix"))?, &["replayed.nix"]).map(drop)
    });
}
