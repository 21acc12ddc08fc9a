//! The effects that fetch: `lib.builtins.fetchgit` and `lib.io.http`.

use std::collections::BTreeMap;
use std::io::Read;

use nix_exec_base::Cancel;
use nix_exec_evaluator::{Attrs, Coercion, Error, Result, ResultExt};
use nix_exec_fetchers::Checkout;
use nix_exec_io_monad::Failure;
use nix_exec_transfer::http::{self, Body, Client, redact};
use serde::{Deserialize, Serialize};

use super::data::{Text, record, responses};
use super::permission::Need;
use super::request::{Definition, Reply, Request, Services, define, functions};
use crate::pure::arguments::{only, optional, required, text};
use crate::world::{FETCH, Grant, IntoEval, Kind, World, until_cancelled};

const HTTP: Failure = Failure("http");
const MAX_BODY: usize = 1 << 30;

pub(super) static FETCHGIT: &[Definition] = &[define::<Fetchgit>()];
pub(super) static EFFECTS: &[Definition] = &[define::<Http>()];

#[derive(Serialize)]
struct Fetchgit {
    url: Text,
    rev: String,
    submodules: bool,
    cache: Option<Text>,
}

functions! {
    Fetchgit(set) = |it| {
        let (ev, set) = (it.ev, it.ev.force_attrs(set)?);
        only(ev, set, &["url", "rev", "fetchSubmodules", "cache-dir"], "fetchgit")?;
        let folder = |path| Ok(Text(ev.coerce(path, Coercion::IN_PLACE)?.to_vec()));
        Self {
            url: it.text(required(ev, set, "url")?)?,
            rev: text(ev, required(ev, set, "rev")?)?,
            submodules: optional(ev, set, "fetchSubmodules", |flag| ev.force_bool(flag))?.unwrap_or(true),
            cache: optional(ev, set, "cache-dir", folder)?,
        }
    };
}

/// The folder of a checkout, which is yielded as a path.
#[derive(Serialize, Deserialize)]
struct Folder(Text);

responses! { Folder: |it, ev| World::of(ev).note_yielded(&it.0).map(|()| ev.path(&*it.0).into())?; }

impl Request for Fetchgit {
    const NAME: &'static str = "fetchgit";
    type Response = Folder;

    fn needs(&self) -> Vec<Need> {
        // The repository is for the fetcher's gate. In a cache that the script can write, git's
        // settings could name any program.
        if self.cache.is_some() { Need::everything() } else { Vec::new() }
    }

    fn handle(self, services: &Services) -> Result<Reply<Folder>> {
        let (Self { mut url, rev, submodules, cache }, resources) = (self, &services.resources);
        let cache =
            cache.or_else(|| Some(Text::of(resources.machine.home()?.join(".cache/fetchgit"))));
        let cache = cache.ok_or_else(|| {
            Error::other("'fetchgit' finds no home folder; set HOME or pass 'cache-dir'")
        })?;
        if url.as_path().is_absolute() {
            resources.adopt_store()?;
            url = Text::of(resources.translate(&url)?);
        }
        let (fetcher, guard) = (resources.fetcher()?, resources.guard.clone());
        Ok(Reply::later(move |cancel| {
            let folder = until_cancelled(&fetcher, cancel, move |fetcher| {
                fetcher.checkout(Checkout {
                    url: &url,
                    rev: &rev,
                    submodules,
                    cache_dir: cache.as_path(),
                })
            });
            let folder = folder.failing_as(FETCH)?;
            guard.adopt(Kind::Read, &folder);
            Ok(Folder(Text::of(folder)))
        }))
    }
}

#[derive(Serialize)]
struct Http {
    method: String,
    url: String,
    headers: Vec<(String, Text)>,
    body: Text,
    attempts: Option<u32>,
}

functions! {
    Http(set) = |it| {
        let (ev, set) = (it.ev, it.ev.force_attrs(set)?);
        only(ev, set, &["url", "method", "headers", "body", "attempts"], "http")?;
        let url = ev.force_string(required(ev, set, "url")?)?.to_string();
        if url.starts_with("file:") {
            return Err(HTTP.error(format!("'{url}' is not an http or https URL; use 'readFile'")));
        }
        let string = |value| Ok(Text(ev.force_string(value)?.to_vec()));
        let method = optional(ev, set, "method", |method| text(ev, method))?.unwrap_or("GET".into());
        let headers = optional(ev, set, "headers", |headers| ev.force_attrs(headers))?;
        let headers = (ev.sorted_attrs(headers.unwrap_or(Attrs::empty())))
            .map(|header| Ok((ev.name(header.name).to_string(), string(header.value).at(header.pos)?)))
            .collect::<Result<_>>()?;
        let attempts = optional(ev, set, "attempts", |number| {
            let number = ev.force_int(number)?;
            let too_few = || Error::other(format!("'attempts' must be 1 or more, not {number}"));
            (number > 0).then(|| number.try_into().unwrap_or(u32::MAX)).ok_or_else(too_few)
        })?;
        Self { method, url, headers, attempts, body: optional(ev, set, "body", string)?.unwrap_or_default() }
    };
}

record! {
    struct Answer { status: i64, headers: BTreeMap<String, Text>, body: Text }
}

impl Request for Http {
    const NAME: &'static str = "http";
    type Response = Answer;

    fn needs(&self) -> Vec<Need> {
        let server = http::server_of(&self.url);
        Vec::from_iter(server.map(|(host, port)| Need::Plain(Grant::server(&host, port))))
    }

    fn handle(self, services: &Services) -> Result<Reply<Answer>> {
        let Self { method, url, headers, body, attempts } = self;
        let mut request = http::Request::new(&method, &url);
        if let Some(attempts) = attempts {
            request = request.attempts(attempts);
        }
        for (name, value) in headers {
            request = request.header(name, value.0);
        }
        if !body.is_empty() {
            request = request.body(Body::Bytes(body.0));
        }
        let fetcher = services.resources.fetcher()?;
        Ok(Reply::later(move |cancel| {
            let switch = cancel.clone();
            until_cancelled(&fetcher, cancel, move |fetcher| {
                exchange(fetcher.http(), request, &url, &switch)
            })
            .failing_as(HTTP)
        }))
    }
}

fn exchange(
    client: &Client,
    request: http::Request,
    url: &str,
    cancel: &Cancel,
) -> nix_exec_base::Result<Answer> {
    let mut response = client.send(request.until(cancel.clone())).map_err(std::io::Error::from)?;
    let mut headers = BTreeMap::<_, Text>::new();
    for (name, value) in response.headers() {
        let more = |joined: &mut Text| joined.0.extend(b", ".iter().chain(value));
        headers.entry(name.to_owned()).and_modify(more).or_insert_with(|| Text(value.into()));
    }
    let mut body = Vec::new();
    while response.by_ref().take(64 << 10).read_to_end(&mut body)? > 0 {
        cancel.check()?;
        if body.len() > MAX_BODY {
            let message =
                format!("the answer from '{}' is larger than {} GiB", redact(url), MAX_BODY >> 30);
            return Err(nix_exec_base::Error::new(message));
        }
    }
    Ok(Answer { status: response.status().into(), headers, body: Text(body) })
}
