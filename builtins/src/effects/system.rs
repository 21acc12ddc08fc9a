//! The process's surroundings: variables, the working folder, the clock, and its own end.

use std::time::{Duration, SystemTime};

use nix_exec_evaluator::{Error, Result};
use nix_exec_io_monad::{Stop, duration};
use serde::Serialize;

use super::data::Text;
use super::permission::Need;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::world::{Grant, Kind, SystemResult};

pub(super) static EFFECTS: &[Definition] =
    &[define::<GetEnv>(), define::<Cwd>(), define::<Now>(), define::<Sleep>(), define::<Exit>()];

functions! {
    GetEnv(name) = |it| Self { name: Text(it.ev.force_string(name)?.to_vec()) };
    Cwd() = |_| Self;
    Now() = |_| Self;
    Sleep(seconds) = |it| Self { seconds: duration(it.ev, seconds)?.as_secs_f64() };
    Exit(status) Never = |it| {
        let status = it.ev.force_int(status)?;
        let out_of_range =
            |_| Error::other(format!("an exit status must be from 0 to 255, not {status}"));
        Self { status: status.try_into().map_err(out_of_range)? }
    };
}

#[derive(Serialize)]
struct GetEnv {
    name: Text,
}

impl Request for GetEnv {
    const NAME: &'static str = "getEnv";
    type Response = Option<Text>;

    fn needs(&self) -> Vec<Need> {
        vec![Need::Plain(Grant::of(Kind::Env, &self.name))]
    }

    fn handle(self, services: &Services) -> Result<Reply<Option<Text>>> {
        Ok(Reply::Now(services.resources.machine.variable(self.name.as_ref()).map(Text::of)))
    }
}

#[derive(Serialize)]
struct Cwd;

impl Request for Cwd {
    const NAME: &'static str = "cwd";
    type Response = Text;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, services: &Services) -> Result<Reply<Text>> {
        let folder = services.resources.machine.working_folder();
        Ok(Reply::Now(Text::of(folder.cannot("find the working folder", ".")?)))
    }
}

#[derive(Serialize)]
struct Now;

impl Request for Now {
    const NAME: &'static str = "now";
    type Response = f64;

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, _: &Services) -> Result<Reply<f64>> {
        Ok(Reply::Now(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()))
    }
}

#[derive(Serialize)]
struct Sleep {
    seconds: f64,
}

impl Request for Sleep {
    const NAME: &'static str = "sleep";
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, _: &Services) -> Result<Reply<()>> {
        Ok(Reply::After(Duration::from_secs_f64(self.seconds), ()))
    }
}

#[derive(Serialize)]
struct Exit {
    status: u8,
}

impl Request for Exit {
    const NAME: &'static str = "exit";
    type Response = ();

    fn needs(&self) -> Vec<Need> {
        Vec::new()
    }

    fn handle(self, _: &Services) -> Result<Reply<()>> {
        Err(Stop::Exit(self.status).into())
    }
}
