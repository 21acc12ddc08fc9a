//! Writes the Nix functions that build a script and its shell.
//!
//! The phases are the same for every script. What differs reaches them in variables, so a name is
//! never read as code.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::{ByteSlice, ByteVec};
use nix_exec_base::{Error, Result};
use nix_exec_evaluator::write_string;

use crate::{Directives, Expression, Script};

/// Leaves room for a prefix in a store path's name and in a file's.
const MAX_NAME: usize = 150;
const MAKE_DERIVATION: &str = "pkgs.stdenv.mkDerivation";
/// The variable of a [`shell`] that names its bash.
pub(crate) const SHELL_VARIABLE: &str = "scriptShell";

/// The function that builds the script, given `pkgs`.
pub(crate) fn program(script: &Script) -> Result<Vec<u8>> {
    let directives = &script.directives;
    let Some(command) = &directives.build_command else {
        return Err(Error::new(format!(
            "'{}' does not say how to build it; add a line such as '#!build cp $SRC $OUT', or pass --build-command",
            script.invoked.display()
        )));
    };
    let (name, file) = (script.name().as_bytes(), script.file.as_os_str().as_bytes());
    let plain = plain_name(name);
    let mut function = Function::new(directives, MAKE_DERIVATION, &plain);

    let alone = [b"./. + ", &*string(&[b"/", file].concat())].concat();
    let path = if script.has_root { b"./.".into() } else { alone };
    function.attr("src", [b"builtins.path { name = \"source\"; path = ", &*path, b"; }"].concat());
    function.attr("sourceRoot", string(b"source"));
    function.inputs();
    let runtime_inputs = list(&directives.runtime_inputs);
    function.attr("scriptPath", format!("pkgs.lib.makeBinPath ({runtime_inputs})"));

    // Commands say `$SRC` without quotes, so a name that would need them gets a plain alias.
    let parent = script.file.parent().unwrap_or(Path::new(""));
    let is_plain =
        parent.iter().all(|part| plain_name(part.as_bytes()).as_bytes() == part.as_bytes());
    let alias = if is_plain { parent } else { Path::new("nix-script-folder") }.join(&plain);
    function.attr("scriptFile", string(file));
    function.attr("scriptAlias", string(alias.as_os_str().as_bytes()));
    function.attr("scriptName", string(name));
    function.attr("scriptBuild", function.command(command));
    let interpreter = directives.interpreter.as_deref().map_or(&[][..], Vec::as_slice);
    function.attr("scriptInterpreter", function.command(interpreter));
    let files = directives.runtime_files.iter().map(|file| file.as_os_str().as_bytes());
    if let Some(file) = files.clone().find(|file| file.contains(&b'\n')) {
        return Err(Error::new(format!(
            "the name of the runtime file {:?} has a line break; name the folder that holds it",
            file.as_bstr()
        )));
    }
    function.attr("scriptFiles", string(&bstr::join("\n", files)));

    function.phase("unpackPhase", include_str!("unpack.sh"));
    function.phase("buildPhase", include_str!("build.sh"));
    function.phase("installPhase", include_str!("install.sh"));
    Ok(function.finish())
}

/// The function whose derivation has the environment in which the script would be built.
pub(crate) fn shell(script: &Script) -> Vec<u8> {
    let make = format!("(pkgs.mkShell or {MAKE_DERIVATION})");
    let mut function = Function::new(&script.directives, &make, "nix-script-shell");
    function.inputs();
    function.attr(SHELL_VARIABLE, "\"${pkgs.bashInteractive}/bin/bash\"");
    function.finish()
}

/// The code for `pkgs`.
pub(crate) fn packages(directives: &Directives) -> String {
    let config = directives.nixpkgs_config.as_ref().map(Expression::as_str);
    match &directives.nixpkgs {
        Some(pin) => pin.packages(config),
        None => format!("import <nixpkgs> {}", config.unwrap_or("{ }")),
    }
}

/// `{ pkgs ? …, … }: pkgs.stdenv.mkDerivation { … }`, while it is being written.
struct Function<'d> {
    directives: &'d Directives,
    /// The inputs that are plain names, and so arguments.
    lifted: BTreeSet<&'d str>,
    text: Vec<u8>,
}

impl<'d> Function<'d> {
    fn new(directives: &'d Directives, make: &str, name: &str) -> Self {
        let lifted: BTreeSet<_> = directives.inputs().filter_map(Expression::name).collect();
        let packages = packages(directives);
        let arguments: String = lifted.iter().map(|it| format!("  {it} ? pkgs.{it},\n")).collect();
        let text = format!("{{\n  pkgs ? {packages},\n{arguments}}}:\n{make} {{\n");
        let mut function = Self { directives, lifted, text: text.into() };
        function.attr("name", string(name.as_bytes()));
        function
    }

    fn attr(&mut self, name: &str, code: impl AsRef<[u8]>) {
        self.text.extend([b"  ", name.as_bytes(), b" = ", code.as_ref(), b";\n"].concat());
    }

    fn inputs(&mut self) {
        self.attr("buildInputs", list(&self.directives.build_inputs));
        self.attr("nativeBuildInputs", list(&self.directives.runtime_inputs));
    }

    fn phase(&mut self, name: &str, code: &str) {
        debug_assert!(!code.contains("''") && !code.contains("'${"), "would need another escape");
        let code = code.replace("${", "''${");
        let lines = code.lines().filter(|line| !line.contains("# shellcheck"));
        let indent = |line: &str| format!("{}{line}\n", if line.is_empty() { "" } else { "    " });
        self.text.push(b'\n');
        self.attr(name, format!("''\n{}  ''", lines.map(indent).collect::<String>()));
    }

    /// Shell code as a Nix string. `${pkgs.name}` and `${input}` are those packages, `''${` is
    /// `${`, and all else is the shell's.
    fn command(&self, code: &[u8]) -> Vec<u8> {
        let (mut parts, mut text, mut rest) = (Vec::new(), Vec::new(), code);
        while let Some((before, after)) = rest.split_once_str("${") {
            let escaped = before.strip_suffix(b"''");
            text.extend(escaped.unwrap_or(before));
            rest = after;
            match after.split_once_str("}") {
                Some((inside, after)) if escaped.is_none() && self.is_package(inside) => {
                    parts.push(string(&std::mem::take(&mut text)));
                    parts.push([b"\"${", inside, b"}\""].concat());
                    rest = after;
                }
                _ => text.push_str("${"),
            }
        }
        text.extend(rest);
        parts.push(string(&text));
        bstr::join(" + ", parts)
    }

    fn is_package(&self, path: &[u8]) -> bool {
        let Some(names) = attribute_path(path) else { return false };
        self.lifted.contains(names[0]) || names[0] == "pkgs" && names.len() > 1
    }

    fn finish(mut self) -> Vec<u8> {
        self.text.push_str("}\n");
        self.text
    }
}

/// The names in `a.b.c`.
fn attribute_path(text: &[u8]) -> Option<Vec<&str>> {
    let is_name = |name: &&str| {
        name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    text.to_str().ok()?.split('.').map(|name| Some(name).filter(is_name)).collect()
}

/// The packages that shell code names as `${pkgs.name}`.
pub(crate) fn interpolated(code: &[u8]) -> impl Iterator<Item = &str> {
    let rests = code.split_str("${pkgs.").skip(1);
    rests.filter_map(|rest| Some(attribute_path(rest.split_once_str("}")?.0)?[0]))
}

pub(crate) fn string(text: &[u8]) -> Vec<u8> {
    let mut quoted = Vec::new();
    write_string(&mut quoted, text);
    quoted
}

fn list(items: &[Expression]) -> String {
    let item = |item: &Expression| match item.name() {
        Some(name) => format!("{name} "),
        None => format!("({}) ", item.as_str()),
    };
    format!("with pkgs; [ {}]", items.iter().map(item).collect::<String>())
}

/// `name` if it suits a derivation and needs no quotes in a command, else a name like it that does.
/// The end is kept, since compilers go by it.
fn plain_name(name: &[u8]) -> String {
    let suits = |byte: u8| byte.is_ascii_alphanumeric() || b"+-._".contains(&byte);
    let end = &name[name.len().saturating_sub(MAX_NAME)..];
    let mut plain: String = end.iter().map(|&it| if suits(it) { it.into() } else { '_' }).collect();
    if plain.ends_with(".drv") {
        plain.push('_');
    }
    match plain.as_bytes() == name && !plain.starts_with(['-', '.']) {
        true => plain,
        false => format!("script_{plain}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_packages_are_interpolated() {
        let directives = Directives::parse(b"#!buildInputs jq", "#!").unwrap();
        let function = Function::new(&directives, MAKE_DERIVATION, "name");
        for (code, nix) in [
            ("${jq}/bin/jq", r#""" + "${jq}" + "/bin/jq""#),
            ("$${pkgs.a.b-c}", r#""$" + "${pkgs.a.b-c}" + """#),
            ("${SRC%.c} ${pkgs} ${abort 1}", r#""\${SRC%.c} \${pkgs} \${abort 1}""#),
            ("''${jq} '' \" ${", r#""\${jq} '' \" \${""#),
        ] {
            assert_eq!(function.command(code.as_bytes()).as_bstr(), nix);
        }
    }

    #[test]
    fn every_file_name_gives_a_name_for_a_derivation() {
        assert_eq!(plain_name(b"a-b.c"), "a-b.c");
        assert_eq!(plain_name(b"a b\xff.c"), "script_a_b_.c");
        for name in ["-o", ".-", "a.drv", &"x".repeat(255)] {
            let plain = plain_name(name.as_bytes());
            assert!(plain.starts_with("script_") && !plain.ends_with(".drv"), "{plain}");
            nix_exec_store::StorePath::check_name(format!("{plain}.drv").as_bytes()).unwrap();
        }
    }
}
