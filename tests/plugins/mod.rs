//! Native plugins. The `.nix` files beside this one hold the cases of the API, many to a process,
//! so that they can also run under valgrind.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::support::{Home, NIX_EXEC, Run, assert_contains, checkout};

fn output(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

fn compile(compiler: &str, source: &Path, plugin: PathBuf) -> PathBuf {
    // For a nix-exec of another architecture.
    let cross = std::env::var_os("NIX_EXEC_TESTED_CC").filter(|_| compiler == "cc");
    let mut command = Command::new(cross.unwrap_or(compiler.into()));
    command.args(["-shared", "-fPIC", "-g", "-pthread", "-Wall", "-Werror", "-I"]);
    command.arg(checkout("plugins/include")).arg(source).arg("-o").arg(&plugin).succeeds();
    plugin
}

static API: LazyLock<PathBuf> =
    LazyLock::new(|| compile("cc", &checkout("tests/plugins/api.c"), output("api.so")));

/// The SDK's sample, and `sdk.rs`.
static RUST: LazyLock<[PathBuf; 2]> = LazyLock::new(|| {
    let rustc = |source: &str, name: &str, kind: &str| {
        let mut command = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
        command.args(["--edition=2024", "--crate-name", name, "--crate-type", kind]);
        if kind == "cdylib" {
            command.args(["--extern", "nix_exec_sdk", "-L"]).arg(output(""));
        }
        command.arg("--out-dir").arg(output("")).arg(checkout(source)).succeeds();
        output(&format!("lib{name}.so"))
    };
    rustc("plugins/sdk/src/lib.rs", "nix_exec_sdk", "rlib");
    [("plugins/sdk/examples/sample.rs", "sample"), ("tests/plugins/sdk.rs", "sdk")]
        .map(|(source, name)| rustc(source, name, "cdylib"))
});

#[derive(Clone, Copy)]
enum Watch {
    Nothing,
    /// Collect at every force and call.
    Collector,
    Valgrind,
}

#[track_caller]
fn check(script: &str, plugins: &[PathBuf], cases: usize, watch: Watch) {
    let (home, script) = (Home::new(), checkout("tests/plugins").join(script));
    let mut command = match watch {
        Watch::Nothing | Watch::Collector => home.nix_exec(),
        Watch::Valgrind => {
            // A fork would search all of the heap's address space for pointers as it exits. So all
            // is built beforehand, in a store that needs no probe for namespaces.
            let store = home.path().join("store");
            home.nix_exec().env("NIX_REMOTE", &store).arg(&script).args(plugins).succeeds();
            let mut suppressions = std::ffi::OsString::from("--suppressions=");
            suppressions.push(checkout("tests/plugins/valgrind.supp"));
            let mut command = home.command("valgrind");
            command.args(["--quiet", "--error-exitcode=99", "--leak-check=full"]).arg(suppressions);
            command.args(["--show-leak-kinds=definite", "--errors-for-leak-kinds=definite"]);
            // The timeout needs its thread to get a turn.
            command
                .args(["--fair-sched=yes", "--num-callers=30", NIX_EXEC])
                .env("NIX_REMOTE", store);
            command
        }
    };
    if let Watch::Collector = watch {
        command.env("NIX_EXEC_GC_STRESS", "1");
    }
    command.arg(script).args(plugins);
    assert_eq!(command.succeeds(), format!("{cases} cases\n"));
}

fn check_c(watch: Watch) {
    check("api.nix", std::slice::from_ref(&API), 66, watch);
}

fn check_rust(watch: Watch) {
    check("sdk.nix", &*RUST, 18, watch);
}

#[test]
fn the_c_api() {
    check_c(Watch::Nothing);
}

#[test]
fn the_c_api_while_the_collector_runs_constantly() {
    check_c(Watch::Collector);
}

#[test]
#[ignore = "needs valgrind"]
fn the_c_api_under_valgrind() {
    check_c(Watch::Valgrind);
}

#[test]
fn rust_plugins() {
    check_rust(Watch::Nothing);
}

#[test]
fn rust_plugins_while_the_collector_runs_constantly() {
    check_rust(Watch::Collector);
}

#[test]
#[ignore = "needs valgrind"]
fn rust_plugins_under_valgrind() {
    check_rust(Watch::Valgrind);
}

#[test]
fn libraries_resolve_from_the_embedded_store() {
    check("libraries.nix", &[], 13, Watch::Nothing);
}

#[test]
#[cfg_attr(not(has = "c++"), ignore = "needs c++")]
fn the_example_compiles_its_plugin_in_an_empty_store() {
    let (home, script) = (Home::new(), checkout("examples/print-args.nix"));
    let printed = home.nix_exec().arg(&script).args(["one", "", "two wörds", "--help"]).succeeds();
    assert_eq!(printed, format!("{}\none\n\ntwo wörds\n--help\n", script.display()));
}

#[test]
#[cfg_attr(not(has = "c++"), ignore = "needs c++")]
fn an_exception_becomes_the_error() {
    let home = Home::new();
    let source = "#include <nix-exec.h>\n#include <stdexcept>\n\
        NIXEXEC_FUNCTION(f) { throw std::runtime_error(\"out of luck\"); }";
    compile("c++", &home.write("p.cc", source), home.path().join("p.so"));
    let script = r#"bind (try (dlopen ./p.so "f" [ ])) (it: io.print it.error.message)"#;
    assert_eq!(home.script(script).succeeds(), "out of luck");
}

#[test]
fn the_c_sample() {
    let home = Home::new();
    compile("cc", &checkout("plugins/samples/uname.c"), home.path().join("uname.so"));
    let script = r#"bind (dlopen ./uname.so "system_names" [ ]) (it: io.println it.release)"#;
    assert_eq!(home.script(script).succeeds(), Command::new("uname").arg("-r").succeeds());
}

/// A home with `api.so` in it.
fn with_api() -> Home {
    let home = Home::new();
    fs::copy(&*API, home.path().join("api.so")).unwrap();
    home
}

#[test]
fn a_plugin_runs_each_time_its_value_does_and_prints_in_order() {
    let script = r#"let say = dlopen "api.so" "say" [ "b" ]; unused = dlopen ./missing "f" [ ];
        in builtins.seq unused (sequence [ (io.print "a") say (io.print "c") say (io.print "d") ])"#;
    assert_eq!(with_api().script(script).succeeds(), "abcbd");
}

#[test]
fn what_cannot_be_loaded_is_a_failure_that_says_why() {
    let (home, whole) = (with_api(), fs::read(&*API).unwrap());
    home.write("text.so", "hello");
    home.write("cut.so", &whole[..whole.len() / 8]);
    home.write("alien.so", [&whole[..18], &[2, 0], &whole[20..]].concat());
    for (file, symbol, reason) in [
        ("missing.so", "f", "missing.so': No such file or directory"),
        ("text.so", "f", "text.so': it is not a shared library"),
        ("cut.so", "f", "cut.so': it is not a shared library, or not a whole one"),
        ("alien.so", "f", "alien.so': it was built for another kind of processor"),
        (".", "f", "it is not a shared library"),
        ("api.so", "absent", "api.so' has no function 'absent'"),
        ("api.so", "", "api.so' has no function ''"),
    ] {
        let script = format!(
            r#"bind (try (dlopen "{file}" "{symbol}" [ ])) (it: with it.error; io.print "${{kind}}: ${{message}}")"#
        );
        let printed = home.script(&script).succeeds();
        assert!(printed.starts_with("plugin: "), "{printed}");
        assert_contains(&printed, reason);
    }
}

#[test]
fn errors_that_try_does_not_catch_pass_through() {
    let home = with_api();
    let call = |arguments: &str| home.script(&format!("try (dlopen ./api.so {arguments})"));
    assert_contains(&call("1 [ ]").fails_with(1), "expected a string but found an integer");
    assert_contains(&call(r#""call" 1"#).fails_with(1), "expected a list but found an integer");
    let report = call(r#""call" [ (n: n.a) 1 ]"#).fails_with(1);
    assert_contains(&report, "expected a set but found an integer");
    assert_contains(&report, "in the plugin function 'call'");
    assert_eq!(
        call(r#""stubborn" [ (_: lib.builtins.unsafe-perform-io (io.exit 7)) ]"#).fails_with(7),
        ""
    );
    let endless = r#""call" [ (let f = n: lib.builtins.unsafe-perform-io (dlopen ./api.so "call" [ f n ]); in f) 1 ]"#;
    assert_contains(&call(endless).fails_with(1), "stack overflow");
}

#[test]
fn a_failed_build_is_reported_as_one() {
    let home = with_api();
    let broken = r#"(import <nix-exec/host>).runCommand "broken" { } "exit 1""#;
    for call in [
        r#"it "f" [ ]"#,
        r#"./api.so "realise" [ it false ]"#,
        r#"./api.so "build" [ it.drvPath ]"#,
    ] {
        let report = home.script(&format!("let it = {broken}; in dlopen {call}")).fails_with(100);
        assert_contains(&report, "broken.drv");
    }
}

#[test]
#[ignore = "needs the reference Nix"]
fn under_stock_nix_data_crosses_and_there_is_no_command_line() {
    let home = with_api();
    let prefix = home.nix_exec().arg("--print-prefix").succeeds();
    let lib = Path::new(prefix.trim_end()).join("share/nix/unsafe-lib.nix");
    let calls = r#"{ file }: let lib = import file; in lib.builtins.unsafe-perform-io (lib.sequence [
        (lib.dlopen ./api.so "last_word" [ ]) (lib.dlopen ./api.so "copy" [ { a = [ 1 "b" ]; } ]) ])"#;
    let mut command = home.reference("nix-instantiate");
    command.args(["--option", "allow-unsafe-native-code-during-evaluation", "true"]);
    command.args(["--eval", "--strict", "--json", "-E", calls, "--argstr", "file"]).arg(lib);
    assert_eq!(command.succeeds().trim_end(), r#"[null,{"a":[1,"b"]}]"#);
}

#[test]
fn only_realising_as_an_import_can_be_forbidden() {
    let home = with_api();
    let realise = |is_import: bool| {
        let mut command = home.nix_exec();
        command.args(["--option", "allow-import-from-derivation", "false", "-E"]).arg(format!(
            r#"{{ args, lib }}: let a = (import <nix-exec/host>).writeText "a" "text";
            in lib.bind (lib.dlopen ./api.so "realise" [ a {is_import} ]) (it: lib.io.print it.a)"#
        ));
        command
    };
    assert_contains(&realise(true).fails_with(1), "allow-import-from-derivation");
    assert_eq!(realise(false).succeeds(), "text");
}

#[test]
fn the_program_exports_what_the_header_declares_and_nothing_foreign() {
    let symbols = Command::new("nm").args(["-D", "--defined-only", "-j", NIX_EXEC]).succeeds();
    let exported: BTreeSet<_> = symbols.lines().filter(|name| !name.contains('@')).collect();
    assert_eq!(exported.iter().find(|name| !name.starts_with("nix")), None);

    let header = fs::read_to_string(checkout("plugins/include/nix-exec.h")).unwrap();
    let before_parentheses = header.split('(').filter_map(|it| it.rsplit([' ', '*', '\n']).next());
    let declared = before_parentheses.filter(|it| it.starts_with("nix_") && !it.ends_with(')'));
    let declared: BTreeSet<_> = declared.chain(["nixexec_argc", "nixexec_argv"]).collect();
    assert_eq!(declared.difference(&exported).next(), None);
    let refusing = [
        "nix_eval_state_build",
        "nix_eval_state_builder_free",
        "nix_eval_state_builder_load",
        "nix_eval_state_builder_new",
        "nix_eval_state_builder_set_lookup_path",
        "nix_register_primop",
        "nix_setting_set",
        "nix_state_create",
        "nix_state_free",
    ];
    assert_eq!(Vec::from_iter(exported.difference(&declared).copied()), refusing);
}
