//! The same bytes as the reference Nix, and stores that either can open.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::place::{FEATURES, Place, Run, in_prelude, with_folder_store};
use crate::support::answers::{self, ask};

/// Serves `files` on loopback until the tests end, and yields the URL of their folder.
fn serve(files: BTreeMap<&'static str, Vec<u8>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head: Vec<_> = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let body = &files[head[0].split(' ').nth(1).unwrap()];
            write!(
                stream,
                "HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
                body.len()
            )
            .unwrap();
            stream.write_all(body).unwrap();
        }
    });
    url
}

/// The arguments that name every kind of derivation.
pub fn kinds(place: &Place) -> Vec<String> {
    place.write("kinds.nix", include_str!("kinds.nix"));
    fs::set_permissions(place.write("source/run", "#!"), fs::Permissions::from_mode(0o755))
        .unwrap();
    place.write("source/deep/empty", "");
    place.write("tree/file", "abc");
    symlink("file", place.home.join("tree/link")).unwrap();
    let tree = place.nix_store(&["--dump", "tree"]).ok().bytes;
    let url = serve([("/abc", "abc".into()), ("/tree.nar", tree)].into());
    let args = [
        "kinds.nix",
        "--arg",
        "source",
        "./source",
        "--argstr",
        "download",
        &url,
        "--cores",
        "3",
        "-j2",
    ];
    args.into_iter().chain(FEATURES).map(str::to_owned).collect()
}

/// What a command printed. Where it is no text, such as a NAR, it is escaped.
#[track_caller]
fn printed(command: Command, args: &[&str]) -> String {
    match command.with(args).ok().bytes {
        bytes if bytes.contains(&0) => bytes.escape_ascii().to_string(),
        bytes => String::from_utf8(bytes).unwrap(),
    }
}

/// Runs a tool on our store, and yields what it printed, which must be the reference's answer.
#[track_caller]
fn agree(place: &Place, tool: &str, args: &[&str]) -> String {
    let theirs = ask(|| Ok(printed(place.reference("./theirs", tool), args)));
    let ours = Ok(printed(place.tool_on(&place.store, tool), args));
    let question = format!("{tool} {}", args.join(" "));
    answers::agree(&question, ours, theirs).unwrap().trim_end_matches('\n').to_owned()
}

/// The same, for a test that goes on to use the reference's store.
#[track_caller]
fn run_both(place: &Place, tool: &str, args: &[impl AsRef<str>]) -> String {
    let args: Vec<_> = args.iter().map(AsRef::as_ref).collect();
    let theirs = printed(place.reference("./theirs", tool), &args);
    assert_eq!(printed(place.tool_on(&place.store, tool), &args), theirs, "{tool} {args:?}");
    theirs.trim_end_matches('\n').to_owned()
}

#[test]
#[ignore = "needs the reference Nix and user namespaces"]
fn every_kind_of_derivation_gives_nixs_bytes() {
    with_folder_store(|place| {
        let mut args = kinds(place);
        let derivations = run_both(place, "nix-instantiate", &args);
        assert_eq!(derivations.lines().count(), 30);
        args.push("--no-out-link".into());
        run_both(place, "nix-build", &args);

        // Every path of either store, the resolved derivations too: hash, size, deriver, references.
        let database = run_both(place, "nix-store", &["--dump-db"]);
        for path in database.lines().filter(|line| line.ends_with(".drv")) {
            assert_eq!(
                place.read(path),
                fs::read_to_string(place.home.join(format!("theirs{path}"))).unwrap()
            );
        }
        let records = |store| {
            let listing = place
                .reference(store, "nix")
                .with(&[
                    "--extra-experimental-features",
                    "nix-command",
                    "path-info",
                    "--all",
                    "--json",
                ])
                .ok();
            let mut records: BTreeMap<String, serde_json::Map<_, _>> =
                serde_json::from_str(&listing.out).unwrap();
            records.values_mut().for_each(|record| _ = record.remove("registrationTime"));
            records
        };
        assert_eq!(records(&place.store), records("./theirs"));
        let listing = |root: &str| {
            let format =
                ["-mindepth", "1", "-name", ".links", "-prune", "-o", "-printf", "%P %m %T@ %l\n"];
            let mut lines: Vec<_> = Command::new("find")
                .arg(place.home.join(root))
                .args(format)
                .ok()
                .out
                .lines()
                .map(str::to_owned)
                .collect();
            lines.sort();
            lines
        };
        assert_eq!(listing("root/nix/store"), listing("theirs/nix/store"));

        // Each accepts the other's store, and finds everything there built, floating outputs too.
        let verify = ["--verify", "--check-contents"];
        place.reference(&place.store, "nix-store").with(&verify).ok();
        assert!(
            !place.reference(&place.store, "nix-build").args(&args).ok().err.contains("building")
        );
        place.hand_over("theirs");
        place.tool_on("./theirs", "nix-store").with(&verify).ok();
        assert!(!place.tool_on("./theirs", "nix-build").args(&args).ok().err.contains("building"));
    });
}

/// The reference can write these but not build them.
#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "needs x86-64, for the answers hold its hashes")]
fn dynamic_derivations_are_written_as_nix_writes_them() {
    with_folder_store(|place| {
        let expression = in_prelude(
            r#"let maker = floating "made.drv" { outputHashMode = "text"; } "";
                   inner = builtins.outputOf maker.outPath "out";
               in sh "user" { once = inner; twice = builtins.outputOf inner "dev"; } "echo ${maker} ${leaf}""#,
        );
        let path = agree(place, "nix-instantiate", &[FEATURES[0], FEATURES[1], "-E", &expression]);
        assert!(place.read(&path).starts_with("DrvWithVersion"));
        agree(place, "nix-store", &[FEATURES[0], FEATURES[1], "--dump-db"]);
    });
}

#[test]
#[cfg_attr(
    not(all(has = "user namespaces", target_arch = "x86_64")),
    ignore = "needs user namespaces on x86-64"
)]
fn the_tools_print_what_nixs_do() {
    with_folder_store(|place| {
        let expression = in_prelude(
            r#"sh "top" { outputs = [ "out" "dev" ]; quote = "it's"; } "echo ${middle} ${leaf} $out > $out; echo $out > $dev; echo said""#,
        );
        let drv = &agree(place, "nix-instantiate", &["-E", &expression]);
        let dry_run = ["--realise", "--dry-run", drv];
        let theirs = ask(|| Ok(place.reference("./theirs", "nix-store").with(&dry_run).ok().err));
        answers::agree("--dry-run", Ok(place.nix_store(&dry_run).ok().err), theirs).unwrap();
        let out = &agree(place, "nix-store", &["--realise", &format!("{drv}!out")]);
        let leaf = &agree(place, "nix-build", &["--no-out-link", "-E", &in_prelude("leaf")]);
        place.write("file", "contents");
        let added = &agree(place, "nix-store", &["--add", "file"]);
        let hash = "900150983cd24fb0d6963f7d28e17f72";
        let commands: &[&[&str]] = &[
            &["--add", "tmp/"],
            &["--add-fixed", "sha1", "file"],
            &["--add-fixed", "--recursive", "md5", "tmp"],
            &["--print-fixed-path", "--recursive", "md5", hash, "name"],
            &["--realise", drv, added],
            &["--query", drv, out],
            &["-qR", out],
            &["-qR", "--include-outputs", drv],
            &["-q", "--references", drv, out],
            &["-q", "--references", "--use-output", drv],
            &["-q", "--referrers", leaf],
            &["-q", "--referrers-closure", leaf],
            &["-q", "--deriver", out, added],
            &["-q", "--valid-derivers", out],
            &["-q", "--binding", "quote", out],
            &["-q", "--hash", out, drv],
            &["-q", "--size", out, drv],
            &["-q", "--tree", out, drv],
            &["-q", "--graph", out, drv],
            &["--print-env", drv],
            &["--read-log", drv, out],
            &["--dump", "tmp"],
            &["--dump-db", out],
            &["--export", out, leaf, drv],
            &[
                "--check-validity",
                "--print-invalid",
                out,
                "/nix/store/00000000000000000000000000000000-no",
            ],
            &["--verify-path", out],
            &["--gc", "--print-dead"],
            &["--delete", added],
            &["--gc"],
        ];
        for command in commands {
            agree(place, "nix-store", command);
        }
    });
}

#[test]
#[ignore = "needs the reference Nix and user namespaces"]
fn exports_and_databases_cross_in_both_directions() {
    with_folder_store(|place| {
        let out = run_both(place, "nix-build", &["--no-out-link", "-E", &in_prelude("middle")]);
        let closure = run_both(place, "nix-store", &["-qR", &out]);
        let paths: Vec<_> = closure.lines().collect();
        let records = place.nix_store(&["--dump-db"]).with(&paths).ok().bytes;
        let ours = |store: &str| place.tool_on(store, "nix-store");
        let theirs = |store: &str| place.reference(store, "nix-store");

        let from_us = ours(&place.store).arg("--export").args(&paths).ok().bytes;
        assert_eq!(theirs("./a").fed(&from_us).arg("--import").ok().out, closure);
        assert_eq!(theirs("./a").arg("--dump-db").args(&paths).ok().bytes, records);
        let from_them = theirs("./theirs").arg("--export").args(&paths).ok().bytes;
        assert_eq!(ours("./b").fed(&from_them).arg("--import").ok().out, closure);
        assert_eq!(ours("./b").arg("--dump-db").args(&paths).ok().bytes, records);

        for store in ["a", "b"] {
            fs::remove_dir_all(place.home.join(store).join("nix/var")).unwrap();
        }
        theirs("./a").fed(&records).arg("--load-db").ok();
        ours("./b").fed(&records).arg("--load-db").ok();
        for store in ["./a", "./b"] {
            assert_eq!(theirs(store).arg("--dump-db").args(&paths).ok().bytes, records);
        }
    });
}

#[test]
#[ignore = "needs the reference Nix and user namespaces"]
fn nix_and_we_respect_each_others_locks_and_roots() {
    with_folder_store(|place| {
        let slow = in_prelude(r#"sh "slow" {} "echo started >&2; sleep 1; echo ${leaf} > $out""#);
        let mut ours =
            place.build(&slow).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut said = BufReader::new(ours.stderr.take().unwrap()).lines();
        said.find(|line| line.as_ref().unwrap() == "started").unwrap().unwrap();
        // However long the collector takes, our build is not over before it.
        kill_process(Pid::from_child(&ours), Signal::STOP).unwrap();
        place.reference(&place.store, "nix-store").arg("--gc").ok();
        kill_process(Pid::from_child(&ours), Signal::CONT).unwrap();
        let theirs =
            place.reference(&place.store, "nix-build").with(&["--no-out-link", "-E", &slow]).ok();
        assert!(ours.wait().unwrap().success());
        assert!(!theirs.err.contains("started"), "{}", theirs.err);
    });
}
