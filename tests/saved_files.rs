//! Files as people save them: each gives the result of the clean file, or Nix's where Nix gives
//! one, or an error that names the encoding.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use bstr::ByteSlice;

use crate::support::{Home, Run, assert_contains, text};

/// A kind of file, with an expression that reads one called `file`.
struct Sample {
    clean: &'static str,
    reader: &'static str,
    result: &'static str,
}

const NIX: Sample = Sample {
    clean: "#!/usr/bin/env nix-exec\n# Café\n[\n  \"crème\nbrûlée\"\n]\n",
    reader: "import ./file",
    result: r#"[ "crème\nbrûlée" ]"#,
};
const JSON: Sample = Sample {
    clean: "{\n  \"name\": \"Zoë\"\n}\n",
    reader: "builtins.fromJSON (builtins.readFile ./file)",
    result: r#"{ name = "Zoë"; }"#,
};
const TOML: Sample = Sample {
    clean: "[owner]\nname = \"Zoë\" # first\nid = 1\n",
    reader: "fromTOML (builtins.readFile ./file)",
    result: r#"{ owner = { id = 1; name = "Zoë"; }; }"#,
};
const SETTINGS: Sample = Sample {
    clean: "system = odd-linux # Café\n\nnix-path = menu=/crème\n",
    reader: "[ builtins.currentSystem (builtins.head builtins.nixPath).path ]",
    result: r#"[ "odd-linux" "/crème" ]"#,
};
const SAMPLES: [Sample; 4] = [NIX, JSON, TOML, SETTINGS];

impl Sample {
    /// Has `tool` read `contents`, in a folder with spaces and accents.
    fn read(&self, home: &Home, mut tool: Command, contents: &[u8]) -> Command {
        let file = home.write("Mes données (copie 2)/file", contents);
        if self.reader == SETTINGS.reader {
            tool.env("NIX_USER_CONF_FILES", &file);
        }
        tool.current_dir(file.parent().unwrap()).args(["--eval", "--strict", "-E", self.reader]);
        tool
    }

    fn refusal(&self, contents: &[u8]) -> String {
        let home = Home::new();
        self.read(&home, home.tool("nix-instantiate"), contents).fails_with(1)
    }
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|char| char.try_into().unwrap()).collect()
}

/// A sample, how it was saved, and what reading it prints.
type Case = (Sample, Vec<u8>, Vec<u8>);

fn cases_that_nix_reads() -> Vec<Case> {
    let forms: [fn(&str) -> String; 4] = [
        |text| text.into(),
        |text| text.replace('\n', "\r\n"),
        |text| text.trim_end().into(),
        |text| format!("\n{text} \t\n\n"),
    ];
    let mut cases = Vec::new();
    for form in forms {
        cases.extend(SAMPLES.map(|it| {
            let (saved, result) = (form(it.clean), it.result);
            (it, saved.into(), result.into())
        }));
    }
    cases.extend([
        // Nix takes bytes as they come,
        (NIX, latin1(NIX.clean), latin1(NIX.result)),
        (SETTINGS, latin1(SETTINGS.clean), latin1(SETTINGS.result)),
        // and keeps the carriage returns of these two kinds of string.
        (NIX, "''\r\n  a\r\n''".into(), r#""\r\n  a\r\n""#.into()),
        (TOML, "a = '''\r\nb\r\nc'''\r\n".into(), r#"{ a = "b\r\nc"; }"#.into()),
    ]);
    cases
}

fn check(tool: impl Fn(&Home) -> Command, cases: impl IntoIterator<Item = Case>) {
    let home = Home::new();
    for (sample, saved, result) in cases {
        let output = sample.read(&home, tool(&home), &saved).output().unwrap();
        let (saved, errors) = (saved.as_bstr(), text(&output.stderr));
        assert_eq!(output.stdout.trim_ascii().as_bstr(), result.as_bstr(), "{saved:?}\n{errors}");
    }
}

#[test]
fn line_ends_and_latin1_give_nixs_result() {
    check(|home| home.tool("nix-instantiate"), cases_that_nix_reads());
}

#[test]
#[ignore = "needs the reference Nix, to check what is expected"]
fn the_reference_gives_those_results() {
    check(|home| home.reference("nix-instantiate"), cases_that_nix_reads());
}

#[test]
fn a_byte_order_mark_is_skipped() {
    let cases = SAMPLES.map(|it| {
        let (saved, result) = (format!("\u{feff}{}", it.clean), it.result);
        (it, saved.into(), result.into())
    });
    check(|home| home.tool("nix-instantiate"), cases);
}

#[test]
fn a_script_saved_on_windows_runs() {
    let home = Home::new();
    let script = "\u{feff}#!/usr/bin/env nix-exec\r\n{ args, lib }:\r\nlib.io.print \"Zoë\" # end";
    let file = home.write("Mes données/mon script.nix", script);
    assert_eq!(home.nix_exec().arg(file).succeeds(), "Zoë");
}

#[test]
fn utf16_is_read_as_source_with_its_mark_and_is_otherwise_named() {
    for sample in SAMPLES {
        for mark in ["\u{feff}", ""] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let units = mark.encode_utf16().chain(sample.clean.encode_utf16());
                let saved: Vec<u8> = units.flat_map(order).collect();
                if sample.reader == NIX.reader && !mark.is_empty() {
                    check(
                        |home| home.tool("nix-instantiate"),
                        [(NIX, saved.clone(), NIX.result.into())],
                    );
                    assert_contains(&sample.refusal(&saved[..saved.len() - 1]), "in UTF-16");
                } else {
                    assert_contains(&sample.refusal(&saved), "in UTF-16");
                }
            }
        }
    }
}

#[test]
fn crlf_that_changes_a_string_is_warned_of_once_and_only_outside_the_store() {
    let home = Home::new();
    for name in ["one.nix", "two.nix"] {
        home.write(name, "# Notes\r\n''\r\n  a\r\n''");
    }
    home.write("same.nix", "# Notes\r\n\"a\r\nb\" + ''c''\r\n");
    let warnings = |text: &str| {
        let output = home.script(&format!("io.print ({text})")).output().unwrap();
        assert!(output.status.success());
        crate::support::text(&output.stderr)
    };
    let both = warnings("import ./one.nix + import ./two.nix");
    assert_contains(&both, "one.nix:2 has CRLF line ends");
    assert_eq!(both.lines().count(), 1);
    assert_eq!(warnings("import ./same.nix + import \"${./one.nix}\""), "");
}

#[test]
fn a_relative_link_in_a_linked_folder_is_imported() {
    let home = Home::new();
    home.write("real/target.nix", "\"found\"");
    let folder = home.write("real/inner/other", "").with_file_name("");
    std::os::unix::fs::symlink("../target.nix", folder.join("link.nix")).unwrap();
    std::os::unix::fs::symlink("real/inner", home.path().join("via")).unwrap();
    assert_eq!(home.script("io.print (import ./via/link.nix)").succeeds(), "found");
}

#[test]
fn latin1_in_json_and_toml_is_named_with_its_line() {
    for sample in [JSON, TOML] {
        let refusal = sample.refusal(&latin1(sample.clean));
        assert_contains(&refusal, "line 2 has the byte 0xeb, which is not UTF-8");
    }
}

#[test]
fn a_no_break_space_in_a_setting_is_shown() {
    assert_contains(&SETTINGS.refusal("cores =\u{a0}1".as_bytes()), r"'cores =\u{a0}1'");
}

#[test]
fn settings_may_include_a_file_with_a_latin1_name() {
    let home = Home::new();
    home.write(OsStr::from_bytes(b".config/nix/caf\xe9"), "system = odd-linux");
    home.write(".config/nix/nix.conf", b"include caf\xe9\n");
    assert_eq!(home.script("io.print __currentSystem").succeeds(), "odd-linux");
}

#[test]
fn a_store_with_a_latin1_name_is_refused_and_no_other_is_made() {
    let home = Home::new();
    home.write(".config/nix/nix.conf", b"store = ./caf\xe9\n");
    assert_contains(&home.script(r#"io.print (__toFile "a" "")"#).fails_with(1), "is not UTF-8");
    assert!(!home.path().join("caf\u{fffd}").exists());
    assert_eq!(home.script(r#"io.print "no store""#).succeeds(), "no store");
}
