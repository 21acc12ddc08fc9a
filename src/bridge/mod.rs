//! `nix-exec --bridge`: the far end of unsafe-lib.nix, which Nix starts with `builtins.exec`.
//!
//! ```text
//! nix-exec --bridge 1 stage TOKEN PIECE    keeps a piece of a long request; answers with a token
//! nix-exec --bridge 1 run TOKEN PIECE      runs the request, which ends with this piece
//! nix-exec --bridge 1 effects              answers with the table of effects
//! ```
//!
//! The first token is empty. A request is the source of an IO value, with `lib` in scope. Nix
//! evaluates what we write to standard output, so that is only ever a literal: what the IO value
//! yields, or `{ fatal = MESSAGE; }`. The effect's own output goes to Nix's standard output.

mod caller;

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use nix_exec_base::Context;
use nix_exec_builtins::{Exit, effect_table, evaluate, parse_text, run_script};
use nix_exec_evaluator::{Error, Evaluator, Result, Value, View, write_string};
use nix_exec_io_monad::Stop;

use nix_exec::options::NixOptions;

const STAGE_PREFIX: &str = "nix-exec-request-";

pub fn main(arguments: &[OsString]) -> Result<(), Exit> {
    let mut answers =
        File::from(io::stdout().as_fd().try_clone_to_owned().context(|| "answering Nix")?);
    let answer = match arguments {
        [version, verb] if version == "1" && verb == "effects" => effect_table().into(),
        [version, verb, token, piece] if version == "1" && verb == "stage" => {
            literal(stage(token, piece).context(|| "keeping a long request")?.as_encoded_bytes())
        }
        [version, verb, token, piece] if version == "1" && verb == "run" => {
            let staged = unstage(token).context(|| "reading a long request")?;
            caller::share_output().context(|| "finding Nix's standard output")?;
            run([b"{ args, lib }: ", &staged[..], piece.as_encoded_bytes()].concat())?
        }
        _ => {
            let advice = "use the one below 'nix-exec --print-prefix'";
            let message = format!("'--bridge' serves only this version's unsafe-lib.nix; {advice}");
            return Err(Exit::failed(message, 1));
        }
    };
    Ok(answers.write_all(&answer).context(|| "answering Nix")?)
}

fn stage_path(token: &OsStr) -> io::Result<PathBuf> {
    let ours = token.to_str().filter(|name| name.starts_with(STAGE_PREFIX) && !name.contains('/'));
    Ok(std::env::temp_dir().join(ours.ok_or_else(|| io::Error::other("it has a bad token"))?))
}

fn stage(token: &OsStr, piece: &OsStr) -> io::Result<OsString> {
    let path = match token.is_empty() {
        true => tempfile::Builder::new().prefix(STAGE_PREFIX).tempfile()?.keep()?.1,
        false => stage_path(token)?,
    };
    File::options().append(true).open(&path)?.write_all(piece.as_encoded_bytes())?;
    Ok(path.file_name().unwrap_or_default().into())
}

fn unstage(token: &OsStr) -> io::Result<Vec<u8>> {
    if token.is_empty() {
        return Ok(Vec::new());
    }
    let path = stage_path(token)?;
    fs::read(&path).and_then(|staged| fs::remove_file(path).and(Ok(staged)))
}

fn run(script: Vec<u8>) -> Result<Vec<u8>, Exit> {
    let options = NixOptions::default();
    let mut config = options.config()?;
    caller::adopt_settings(&mut config.settings);
    let mut setup = options.setup(config);
    setup.hides_command_line = true;
    evaluate(setup, |ev| {
        let mut answer = Vec::new();
        let result =
            parse_text(ev, script).and_then(|script| run_script(ev, script, &[] as &[&str]));
        match result.and_then(|value| encode(ev, ev.force_deeply(value)?, 0, &mut answer)) {
            Ok(()) => Ok(answer),
            Err(error) if error.cause::<Stop>().is_some() => Err(error),
            Err(error) => Ok([b"{ fatal = ", &literal(error.message())[..], b"; }"].concat()),
        }
    })
}

fn literal(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    write_string(&mut out, text);
    out
}

/// Writes a value as source that every version of Nix reads back the same.
fn encode(ev: &Evaluator, value: Value, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    /// A plugin may return a value that contains itself.
    const MAX_DEPTH: usize = 256;
    let refuse = |what: &str| {
        Err(Error::other(format!(
            "{what} cannot cross from nix-exec to Nix; run the script with nix-exec"
        )))
    };
    let value = ev.force(value)?;
    match value.view() {
        _ if depth > MAX_DEPTH => return refuse("a value that is nested so deeply"),
        View::Null => out.extend(b"null"),
        View::Bool(flag) => out.extend(flag.to_string().bytes()),
        View::Int(int) => out.extend(format!("(builtins.fromJSON \"{int}\")").bytes()),
        View::Float(float) if float.is_finite() => {
            out.extend(format!("(builtins.fromJSON \"{float:?}\")").bytes());
        }
        View::Path(path) => out.extend([b"(/. + ", &literal(&path)[..], b")"].concat()),
        View::String(text) if text.contains(&0) => return refuse("text with a NUL byte"),
        View::String(text) if text.context().is_empty() => write_string(out, &text),
        View::String(text) => {
            let context = ev.call(ev.select(ev.builtins(), ev.intern("getContext"))?, &[value])?;
            out.extend([b"(builtins.appendContext ", &literal(&text)[..], b" "].concat());
            encode(ev, context, depth + 1, out)?;
            out.push(b')');
        }
        View::List(items) => {
            out.push(b'[');
            for item in items.iter() {
                encode(ev, item, depth + 1, out)?;
                out.push(b' ');
            }
            out.push(b']');
        }
        View::Attrs(set) => {
            out.push(b'{');
            for attr in set.iter() {
                write_string(out, &ev.name(attr.name));
                out.push(b'=');
                encode(ev, attr.value, depth + 1, out)?;
                out.push(b';');
            }
            out.push(b'}');
        }
        _ => return refuse(&value.describe()),
    }
    Ok(())
}
