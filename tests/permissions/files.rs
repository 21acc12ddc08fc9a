//! A grant is about the real file.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::{assert_refused, forcing, home, restricted};
use crate::support::Run;

const OPEN: &[&str] = &["read=open", "write=open"];

#[test]
fn what_is_granted_works_as_it_does_without_a_restriction() {
    let io = r#"do [
        (io.mkdir "open/a/b/") (io.writeFile "open/a/b/c" "1") (io.appendFile "open/a/new" "2")
        (io.symlink "b/c" "open/a/link") (io.appendFile "open/a/link" "3") (io.chmod "600" "open/a/link")
        (io.copy "open/a" "open/d") (io.copy "open/a/b" "open/d") (io.rename "open/d/c" "open/d/e")
        (io.withLock "open/lock" (io.remove "open/d/new")) (io.removeTree "open/a/") (io.removeTree "open/no/such")
        (io.withTempDir (it: io.copy "open/file" "${it}/file")) (io.writeFile "single" "4")
        { seen = sequence [ (io.glob "open/**") (io.readDir "open/d") (io.readFile "open/d/link")
            (lib.map (it: it.target) (io.stat "open/d/link")) (io.pathExists "open/no/such") (io.pathExists "open/.")
            (io.foldLines (_: unit) 0 "open/d/e") (unit (builtins.readDir "${home + "/open/d"}")) ]; }
        ({ seen }: io.print (builtins.toJSON seen)) ]"#;
    let (home, free) = (home(), home());
    let output = restricted(&home, &["read=open", "write=open,single"], io).succeeds();
    free.write("app/main.nix", fs::read(home.path().join("app/main.nix")).unwrap());
    assert_eq!(output, free.nix_exec().arg("app/main.nix").succeeds());
    assert_eq!(fs::read(home.path().join("single")).unwrap(), b"4");
}

#[test]
fn dots_and_links_lead_nowhere_else() {
    let home = home();
    symlink("../closed", home.path().join("open/out")).unwrap();
    symlink("../closed/new", home.path().join("open/dangling")).unwrap();
    for (io, flag) in [
        (r#"io.readFile "open/../closed/file""#, "read=~/closed/file"),
        (r#"io.readFile "open/out/file""#, "read=~/closed/file"),
        (r#"io.readDir "open/out/..""#, "read=~"),
        (r#"io.stat "open/out/""#, "read=~/closed"),
        (r#"io.writeFile "open/dangling" """#, "write=~/closed/new"),
        (r#"io.mkdir "open/new/../../closed/new""#, "write=~/closed/new"),
        (r#"io.copy "open" "open/out""#, "write=~/closed"),
        (r#"io.removeTree "open/out/file""#, "write=~/closed/file"),
        (
            r#"io.readFile "${home + "/open"}/../../../../../../../../../${toString home}/closed/file""#,
            "read=~/closed/file",
        ),
        (r#"io.readFile "/proc/self/cwd/closed/file""#, "read=~/closed/file"),
        (&forcing("import ../open/out/code.nix"), "read=~/closed/code.nix"),
        (
            &forcing("builtins.path { path = ../open/out/file; recursive = false; }"),
            "read=~/closed/file",
        ),
    ] {
        assert_refused(&home, OPEN, io, flag);
    }
    symlink("closed/code.nix", home.path().join("by-link")).unwrap();
    let by_link = r#"bind (io.stat "by-link") (_: io.print (import ../by-link))"#;
    assert_eq!(restricted(&home, &["read=by-link"], by_link).succeeds(), "secret");
    let found = r#"bind (mapM io.glob [ "open/*/*" "open/*/file" "open/*/../*" ]) (it: io.print (toString it))"#;
    assert!(!restricted(&home, OPEN, found).succeeds().contains("out/"));
    assert_refused(
        &home,
        &["read=open", "write"],
        r#"io.rename "closed/file" "open/moved""#,
        "read=~/closed/file",
    );
}

#[test]
fn a_link_in_the_store_leads_nowhere_else() {
    let home = home();
    symlink(home.path().join("closed/file"), home.path().join("open/link")).unwrap();
    assert_refused(&home, OPEN, r#"io.readFile "${home + "/open"}/link""#, "read=~/closed/file");
}

#[test]
fn a_link_that_is_swapped_all_the_while_leads_nowhere_else() {
    let home = home();
    let at = |name: &str| home.path().join(name);
    home.write("open/real/file", "open");
    symlink("../closed", at("open/link")).unwrap();
    let io = r#"let turn = n: mapM try [
        (bind (io.readFile "open/real/file") io.print)
        (bind (unit null) (_: io.print (builtins.readFile ../open/real/file)))
        (bind (io.copy "open/real/file" "open/copy") (_: bind (io.readFile "open/copy") io.print))
        (io.appendFile "open/real/file" "") (io.chmod "640" "open/real/file")
        (io.writeFile "open/real/new" "") (io.withLock "open/real/lock" (unit 1)) (io.mkdir "open/real/folder")
        (io.remove "open/real/code.nix") ];
        in mapM turn (lists.range 1 300)"#;
    let is_over = AtomicBool::new(false);
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                renameat_with(CWD, at("open/real"), CWD, at("open/link"), RenameFlags::EXCHANGE)
                    .unwrap();
            }
        });
        let output = restricted(&home, OPEN, io).output();
        is_over.store(true, SeqCst);
        crate::support::text(&output.unwrap().stdout)
    });
    assert!(output.contains("open") && !output.contains("secret"), "{output}");
    assert_eq!(at("closed").read_dir().unwrap().count(), 2);
    assert_ne!(at("closed/file").metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_grant_that_names_a_link_lets_it_be_replaced() {
    for target in ["closed", "current"] {
        let home = home();
        let link = home.path().join("current");
        std::os::unix::fs::symlink(target, &link).unwrap();
        let io = r#"io.symlink "open" "current""#;
        assert_refused(&home, &[], io, "write=~/current");
        restricted(&home, &["write=current"], io).succeeds();
        assert_eq!(link.read_link().unwrap(), std::path::Path::new("open"));
    }
}
