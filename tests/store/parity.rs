//! The same bytes as the reference Nix, and stores that either can open.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};

use super::place::{FEATURES, Place, Run, in_prelude, with_folder_store};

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

/// Runs `command` on our store and the reference on its own, and yields what both printed.
#[track_caller]
fn agree(place: &Place, tool: &str, args: &[impl AsRef<str>]) -> String {
    let args: Vec<_> = args.iter().map(AsRef::as_ref).collect();
    let theirs = place.reference("./theirs", tool).with(&args).ok();
    let ours = place.tool_on(&place.store, tool).with(&args).ok();
    assert_eq!(ours.out, theirs.out, "{tool} {args:?}");
    assert!(ours.bytes == theirs.bytes, "{tool} {args:?}");
    ours.out
}

#[test]
#[ignore = "needs the reference Nix and user namespaces"]
fn every_kind_of_derivation_gives_nixs_bytes() {
    with_folder_store(|place| {
        let mut args = kinds(place);
        let derivations = agree(place, "nix-instantiate", &args);
        assert_eq!(derivations.lines().count(), 30);
        args.push("--no-out-link".into());
        agree(place, "nix-build", &args);

        // Every path of either store, the resolved derivations too: hash, size, deriver, references.
        let database = agree(place, "nix-store", &["--dump-db"]);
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
#[ignore = "needs the reference Nix"]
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
#[ignore = "needs the reference Nix and user namespaces"]
fn the_tools_print_what_nixs_do() {
    with_folder_store(|place| {
        let expression = in_prelude(
            r#"sh "top" { outputs = [ "out" "dev" ]; quote = "it's"; } "echo ${middle} ${leaf} $out > $out; echo $out > $dev; echo said""#,
        );
        let drv = &agree(place, "nix-instantiate", &["-E", &expression]);
        let dry_run = ["--realise", "--dry-run", drv];
        assert_eq!(
            place.nix_store(&dry_run).ok().err,
            place.reference("./theirs", "nix-store").with(&dry_run).ok().err
        );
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
        let out = agree(place, "nix-build", &["--no-out-link", "-E", &in_prelude("middle")]);
        let closure = agree(place, "nix-store", &["-qR", &out]);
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
        place.reference(&place.store, "nix-store").arg("--gc").ok();
        let theirs =
            place.reference(&place.store, "nix-build").with(&["--no-out-link", "-E", &slow]).ok();
        assert!(ours.wait().unwrap().success());
        assert!(!theirs.err.contains("started"), "{}", theirs.err);
    });
}
