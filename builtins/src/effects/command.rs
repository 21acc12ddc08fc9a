//! Reads a command: a list of words, or `{ argv, env, clearEnv, cwd, stdin }`.

use std::os::unix::ffi::OsStrExt;

use nix_exec_evaluator::{Attrs, Error, Result, ResultExt, Value, View};
use nix_exec_store::StorePath;
use nix_exec_store::sandbox::StoreView;
use serde::Serialize;

use super::data::Text;
use super::request::{Arguments, Services};
use crate::pure::arguments::{only, optional, required};
use crate::world::{IntoEval, Link, PROCESS, STORE, os_path};

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Command {
    /// Never empty.
    pub argv: Vec<Text>,
    /// A variable without a value is removed.
    pub env: Vec<(Text, Option<Text>)>,
    pub clear_env: bool,
    pub cwd: Option<Text>,
    pub stdin: Option<Text>,
}

impl Command {
    pub fn program(&self) -> &std::path::Path {
        os_path(&self.argv[0])
    }

    /// The view of the store that it must run in, if it mentions a path that lies elsewhere than it
    /// is named, or if a link leads its program or its folder to one.
    pub fn view(&self, services: &Services) -> Result<Option<StoreView>> {
        let resources = &services.resources;
        let program = self.argv[0]
            .contains(&b'/')
            .then(|| os_path(self.cwd.as_deref().unwrap_or_default()).join(self.program()));
        let mut behind_links = Vec::new();
        for path in program.as_deref().into_iter().chain(self.cwd.as_deref().map(os_path)) {
            if !path.as_os_str().is_empty() && !path.exists() {
                behind_links.push(Text(
                    resources
                        .resolve(&resources.absolute(path.as_os_str().as_bytes())?, Link::Follow)?,
                ));
            }
        }
        let values = self.env.iter().filter_map(|(_, value)| value.as_ref());
        let texts =
            self.argv.iter().chain(values).chain(&self.cwd).chain(&self.stdin).chain(&behind_links);
        let suspects: Vec<_> = texts.filter(|text| may_mention_store(text)).collect();
        if suspects.is_empty() {
            return Ok(None);
        }
        let store = resources.store.store().failing_as(STORE)?.as_ref();
        let mentioned = suspects.iter().flat_map(|text| store.dir().mentioned_in(text)).collect();
        let store = store.mirror(&mentioned).failing_as(STORE)?.unwrap_or(store);
        Ok(StoreView::of(store).filter(|view| mentioned.iter().any(|path| view.shows(path))))
    }

    /// All of it but its streams. No shell reads it.
    pub fn to_std(&self, view: Option<&StoreView>) -> Result<std::process::Command> {
        let mut command = std::process::Command::new(self.program());
        command.args(&self.argv[1..]);
        if self.clear_env {
            command.env_clear();
        } else if std::env::var_os(super::reexec::HISTORY).is_some() {
            command.env_remove(super::reexec::HISTORY);
        }
        for (name, value) in &self.env {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        match (view, self.cwd.as_deref().map(os_path)) {
            (Some(view), cwd) => view.apply(&mut command, cwd).failing_as(PROCESS)?,
            (None, Some(cwd)) => _ = command.current_dir(cwd),
            (None, None) => {}
        }
        Ok(command)
    }
}

/// If not, the store need not be opened.
fn may_mention_store(text: &[u8]) -> bool {
    let is_hash = |part: &[u8]| {
        part.get(StorePath::HASH_LEN) == Some(&b'-')
            && part[..StorePath::HASH_LEN].iter().all(u8::is_ascii_alphanumeric)
    };
    text.split(|&byte| byte == b'/').skip(1).any(is_hash)
}

impl Arguments<'_> {
    pub(super) fn command(&mut self, value: Value) -> Result<Command> {
        let (ev, value) = (self.ev, self.ev.force(value)?);
        match value.view() {
            View::List(_) => Ok(Command { argv: self.argv(value)?, ..Command::default() }),
            View::Attrs(set) if !ev.is_derivation(set)? => self.detailed(set),
            _ => Err(ev.type_error("a command", value).with_hint(
                "a command is a list of words, like [ \"git\" \"status\" ]; no shell reads it"
                    .to_owned(),
            )),
        }
    }

    fn detailed(&mut self, set: Attrs) -> Result<Command> {
        let ev = self.ev;
        only(ev, set, &["argv", "env", "clearEnv", "cwd", "stdin"], "a command")?;
        let mut env = Vec::new();
        for variable in
            optional(ev, set, "env", |env| ev.force_attrs(env))?.unwrap_or(Attrs::empty()).iter()
        {
            let name = ev.name(variable.name);
            if name.is_empty() || name.contains(&b'=') {
                return Err(Error::other(format!("'{name}' cannot be the name of a variable"))
                    .at(variable.pos));
            }
            env.push((Text(name.to_vec()), self.nullable(variable.value).at(variable.pos)?));
        }
        Ok(Command {
            argv: self.argv(required(ev, set, "argv")?)?,
            env,
            clear_env: optional(ev, set, "clearEnv", |flag| ev.force_bool(flag))?.unwrap_or(false),
            cwd: optional(ev, set, "cwd", |cwd| self.nullable(cwd))?.flatten(),
            stdin: optional(ev, set, "stdin", |stdin| self.nullable(stdin))?.flatten(),
        })
    }

    fn argv(&mut self, list: Value) -> Result<Vec<Text>> {
        let list = self.ev.force_list(list)?;
        if list.is_empty() {
            return Err(Error::other("a command needs at least the name of a program"));
        }
        list.iter().map(|word| self.word(word)).collect()
    }

    fn nullable(&mut self, value: Value) -> Result<Option<Text>> {
        if self.ev.force(value)?.is_null() { Ok(None) } else { self.word(value).map(Some) }
    }

    fn word(&mut self, value: Value) -> Result<Text> {
        match self.ev.force(value)?.as_int() {
            Some(number) => Ok(Text::of(number.to_string())),
            None => self.text(value),
        }
    }
}
