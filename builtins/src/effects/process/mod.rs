//! Running commands. A [`Command`] is read from a value, [`Prepared`] on the evaluator's thread, and
//! then started and watched on another.

mod background;
mod command;
mod kill;
mod modes;
mod outlet;
mod program;
pub(super) mod reexec;
mod running;
mod spawn;
mod start;
mod terminal;
mod wiring;

use std::os::unix::process::ExitStatusExt;

use nix_exec_evaluator::{Error, Result};
use nix_exec_io_monad::die_of;
use serde::Serialize;

use super::data::Text;
use super::permission::Need;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::world::{IntoEval, SystemResult};
pub(super) use background::Background;
pub(super) use command::{Command, Sink};
pub(super) use program::Program;
use running::{Captured, Ended};
pub(super) use start::{Prepared, Role};

pub(super) static EFFECTS: &[Definition] = &[
    define::<Run>(),
    define::<Capture>(),
    define::<Output>(),
    define::<Exec>(),
    define::<Which>(),
    background::WITH_PROCESS,
];

functions! {
    Run(command) = |it| Self(it.command(command, Sink::Inherit, Sink::Inherit)?);
    Capture(command) = |it| Self(it.command(command, Sink::Capture, Sink::Capture)?);
    Output(command) = |it| Self(it.command(command, Sink::Capture, Sink::Inherit)?);
    Exec(command) Never = |it| Self(it.command(command, Sink::Inherit, Sink::Inherit)?);
    Which(name) = |it| Self { name: it.text(name)? };
}

#[derive(Serialize)]
struct Run(Command);

impl Request for Run {
    const NAME: &'static str = "run";
    type Response = Option<Captured>;

    fn needs(&self) -> Vec<Need> {
        self.0.needs()
    }

    fn handle(self, services: &Services) -> Result<Reply<Self::Response>> {
        let captures = self.0.captures();
        run(Prepared::new(services, self.0, Role::Foreground)?, move |it| {
            Ok(captures.then_some(it.check()?))
        })
    }
}

#[derive(Serialize)]
struct Capture(Command);

impl Request for Capture {
    const NAME: &'static str = "capture";
    type Response = Captured;

    fn needs(&self) -> Vec<Need> {
        self.0.needs()
    }

    fn handle(self, services: &Services) -> Result<Reply<Captured>> {
        run(Prepared::new(services, self.0, Role::Foreground)?, |ended| Ok(ended.captured))
    }
}

#[derive(Serialize)]
struct Output(Command);

impl Request for Output {
    const NAME: &'static str = "output";
    type Response = Text;

    fn needs(&self) -> Vec<Need> {
        self.0.needs()
    }

    fn handle(self, services: &Services) -> Result<Reply<Text>> {
        run(Prepared::new(services, self.0, Role::Foreground)?, |ended| {
            let mut text = ended.check()?.stdout;
            while text.0.pop_if(|last| *last == b'\n').is_some() {
                text.0.pop_if(|last| *last == b'\r');
            }
            Ok(text)
        })
    }
}

#[derive(Serialize)]
struct Exec(Command);

impl Request for Exec {
    const NAME: &'static str = "exec";
    const MAY_REPLACE_US: bool = true;
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        self.0.needs()
    }

    fn handle(self, services: &Services) -> Result<Reply<()>> {
        exec(services, self.0)
    }
}

#[derive(Serialize)]
struct Which {
    name: Text,
}

impl Request for Which {
    const NAME: &'static str = "which";
    type Response = Option<Text>;

    fn needs(&self) -> Vec<Need> {
        vec![Need::Run(Program::named(self.name.clone()))]
    }

    fn handle(self, services: &Services) -> Result<Reply<Option<Text>>> {
        let found = Program::named(self.name.clone()).find(services)?;
        let absolute = found.map(std::path::absolute).transpose();
        Ok(Reply::Now(absolute.cannot("find", self.name.as_path())?.map(Text::of)))
    }
}

fn run<T: Send + 'static>(
    command: Prepared,
    respond: impl FnOnce(Ended) -> Result<T> + Send + 'static,
) -> Result<Reply<T>> {
    Ok(Reply::after(
        |cancel| command.start(cancel)?.finish(cancel),
        |_, ended| respond(ended).map(Reply::Now),
    ))
}

fn exec(services: &Services, command: Command) -> Result<Reply<()>> {
    if command.captures() {
        return Err(Error::other("'exec' cannot capture a stream, for the script ends with it"));
    }
    services.resources.store.hand_over().into_eval()?;
    let command = Prepared::new(services, command, Role::Successor)?;
    if command.can_exec() {
        match command.exec()? {}
    }
    // The next best thing to becoming the command is to end as it does.
    run(command, |ended| match ended.failed.and_then(|(_, status)| status.signal()) {
        Some(signal) => die_of(signal),
        None => std::process::exit(ended.captured.status as i32),
    })
}
