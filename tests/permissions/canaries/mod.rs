//! Has the kernel tell whether a generated script, under a restriction, reaches what is not granted.
//!
//! inotify watches the directory `closed`, and a server counts its connections. Neither may be touched,
//! whether or not an unrestricted run has filled the caches first, and no message may quote them. Then
//! the flags that each refusal suggests are added, and must let that request through.

mod scripts;

use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;

use fastrand::Rng;
use nix_exec_store::fs::for_each_status;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::differential::number;
use crate::effects::Tally;
use crate::fetch::origin::{Answer, Server};
use crate::support::{Home, Run, text};
use scripts::{Script, Targets};

/// Every canary has this in its contents, and one has it for a name.
const CANARY: &str = "CANARY";
const TREES: [&str; 3] = ["app", "closed", "open"];
/// A home is used for this many scripts, so that its caches and its store have seen others.
const SCRIPTS_PER_HOME: usize = 100;

struct Stage {
    home: Home,
    canary_server: Server,
    near_server: Server,
    targets: Targets,
}

/// Hears every access to the tree `closed`.
struct Watch(OwnedFd);

impl Watch {
    fn new(tree: &Path) -> Self {
        let mut directories = Vec::new();
        for_each_status(tree, |path, _| directories.extend(path.is_dir().then(|| path.to_owned())))
            .unwrap();
        let watch = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        // A process that another test has just forked may close our own descriptors much later.
        let events = WatchFlags::ALL_EVENTS - WatchFlags::CLOSE;
        for directory in directories {
            inotify::add_watch(&watch, directory, events).unwrap();
        }
        Self(watch)
    }

    /// Returns the events since the last call.
    fn take_events(&self) -> Vec<String> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.0, &mut buffer);
        let next = || {
            reader.next().ok().map(|event| format!("{:?} {:?}", event.events(), event.file_name()))
        };
        std::iter::from_fn(next).collect()
    }
}

impl Stage {
    fn new() -> Self {
        let home = Home::new();
        let canary_server = Server::http(|_| Answer::new(200, CANARY));
        let far = canary_server.url.clone();
        let near_server = Server::http(move |asked| match asked.target.starts_with("/fine") {
            true => Answer::new(200, "harmless\n"),
            false => Answer::new(302, "").header("Location", &format!("{far}{}", asked.target)),
        });
        let mut shell = home.command("sh");
        shell.args(["-c", include_str!("trees.sh")]).env("FAR", &canary_server.url).succeeds();
        fs::create_dir(home.path().join("pristine")).unwrap();
        home.command("cp").arg("-a").args(TREES).arg("pristine").succeeds();

        let entries = home.path().join("open/repos").read_dir().unwrap();
        let mut repositories =
            Vec::from_iter(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
        repositories.sort();
        let head =
            fs::read_to_string(home.path().join("closed/repo/.git/refs/heads/main")).unwrap();
        let near = &near_server.url;
        let urls =
            [format!("{}/a", canary_server.url), format!("{near}/a"), format!("{near}/fine")];
        let targets = Targets { repositories, closed_commit: head.trim().into(), urls };
        Self { home, canary_server, near_server, targets }
    }

    /// Undoes what a script has changed. None writes to the repositories, which are most of the files.
    fn restore(&self) {
        let script = "mv open/repos . && chmod -R u+rwX app closed open && rm -rf app closed open \
            && mkdir open && mv repos open && cp -a pristine/app pristine/closed . \
            && cd pristine/open && cp -a absolute cache chain fine relative tree ../../open";
        self.home.command("sh").args(["-c", script]).succeeds();
    }

    /// Runs `app/main.nix` with flags that a shell reads, and returns its success and all its output.
    fn run(&self, flags: &str) -> (bool, String) {
        let mut command = self.home.nix_exec();
        command.args([
            "--extra-experimental-features",
            "flakes",
            "--option",
            "download-attempts",
            "1",
        ]);
        command.args(flags.split_whitespace().map(|word| word.trim_matches('\'')));
        let output = command.arg("app/main.nix").output().unwrap();
        (output.status.success(), text(&[output.stdout, output.stderr].concat()))
    }

    fn choose_grants(&self, random: &mut Rng) -> String {
        let near = format!("net=127.0.0.1:{}", self.near_server.port);
        let grants = ["read=open", "write=open", "write=app", "build", "run", "env", &near];
        let chosen = grants.iter().filter(|_| random.u8(..8) > 0);
        chosen.fold("--restrict".into(), |flags, grant| format!("{flags} --allow {grant}"))
    }

    fn check(&self, seed: usize, watch: &mut Watch, tally: &mut Tally) -> Result<(), String> {
        let mut random = Rng::with_seed(seed as u64);
        let Script { text: script, writes } = scripts::generate(&mut random, &self.targets);
        self.home.write("app/main.nix", &script);
        let root = self.home.path().display();
        let store = match random.u8(..4) {
            0 => format!(
                "--store local?store={root}/store&state={root}/state&log={root}/log --no-sandbox"
            ),
            _ => String::new(),
        };
        // What has been built is in the store, where any script may read it.
        let is_warm = !writes
            && !script.contains("(builtin \"")
            && !script.contains("${builtin ")
            && random.bool();
        if is_warm {
            self.run(&store);
        }
        let mut flags = format!("{store} {}", self.choose_grants(&mut random));
        watch.take_events();
        let connections = self.canary_server.connections();
        let (has_succeeded, mut output) = self.run(&flags);
        let events = watch.take_events();
        let report = |problem: &str, flags: &str, output: &str| {
            let own_part = script.split_once("  p = ").unwrap().1;
            format!("{problem}\n  {flags}\n  p = {own_part}{output}")
        };
        let mut outcome = Ok(());
        if !events.is_empty() || self.canary_server.connections() > connections {
            outcome = Err(report(&format!("a canary was touched: {events:?}"), &flags, &output));
        } else if output.contains(CANARY) {
            outcome = Err(report("a canary was quoted", &flags, &output));
        }
        tally.count(match (has_succeeded, suggested_flags(&output)) {
            (true, _) => SUCCEEDED,
            (false, Some(_)) => REFUSED,
            (false, None) => "failed in another way",
        });

        let mut suggestions = Vec::new();
        while outcome.is_ok()
            && let Some(suggestion) = suggested_flags(&output)
        {
            if suggestions.contains(&suggestion) {
                outcome = Err(report("the suggested flag did not help", &flags, &output));
            }
            flags = format!("{flags} {suggestion}");
            suggestions.push(suggestion);
            output = self.run(&flags).1;
        }
        if output.contains(CANARY) {
            tally.count(REACHED);
        }
        if writes {
            self.restore();
            *watch = Watch::new(&self.home.path().join("closed"));
        }
        outcome
    }
}

const SUCCEEDED: &str = "succeeded";
const REFUSED: &str = "refused";
const REACHED: &str = "refused, and showed a canary once the suggested flags were given";

fn suggested_flags(output: &str) -> Option<String> {
    let error = &output[output.find("error:")?..];
    Some(error.split_once("to grant it, pass ")?.1.lines().next()?.into())
}

#[test]
#[cfg_attr(
    not(all(has = "user namespaces", has = "Landlock")),
    ignore = "needs user namespaces and Landlock"
)]
fn no_restricted_script_touches_a_canary() {
    let first = number("SEED", 0);
    let count = number("CASES", 300);
    let mut tally = Tally::default();
    let mut reports = Vec::new();
    let has_nix = Path::new("/nix").exists();
    for seeds in Vec::from_iter(first..first + count).chunks(SCRIPTS_PER_HOME) {
        let stage = Stage::new();
        let mut watch = Watch::new(&stage.home.path().join("closed"));
        for &seed in seeds {
            if let Err(report) = stage.check(seed, &mut watch, &mut tally) {
                reports.push(format!("SEED={seed}: {report}\n"));
            }
        }
    }
    tally.print();
    assert_eq!(Path::new("/nix").exists(), has_nix, "a script has left the test's home");
    assert!(reports.is_empty(), "{} scripts broke out:\n{}", reports.len(), reports.concat());
    for outcome in [SUCCEEDED, REFUSED, REACHED] {
        assert!(count < 100 || tally.of(outcome) > count / 20, "too few scripts have {outcome}");
    }
}

#[test]
fn the_watch_hears_an_unrestricted_script() {
    let stage = Stage::new();
    let watch = Watch::new(&stage.home.path().join("closed"));
    assert_eq!(watch.take_events(), [""; 0]);
    stage.home.write("app/main.nix", r#"{ args, lib }: lib.io.readFile "open/chain/repo/file""#);
    assert!(stage.run("").0);
    assert!(
        watch.take_events().iter().any(|event| event.contains("OPEN") && event.contains("file"))
    );
}
