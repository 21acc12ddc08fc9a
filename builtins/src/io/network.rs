//! The effects that fetch: `lib.builtins.fetchgit` and `lib.io.http`.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix_exec_evaluator::{Attrs, Coercion, Error, Evaluator, Result, ResultExt, Value};
use nix_exec_fetchers::Checkout;
use nix_exec_io_monad::{Action, Effect, Failure};
use nix_exec_store::Cancel;
use nix_exec_store::http::{Body, Client, Request, redact};

use crate::arguments::{only, optional, required, text};
use crate::errors::StoreResult;
use crate::fetch::until_cancelled;
use crate::locate::os_path;
use crate::session::{Session, background};

const FETCH: Failure = Failure("fetch");
const HTTP: Failure = Failure("http");
const MAX_BODY: usize = 1 << 30;

pub(super) static FETCHGIT: &[Effect] = &[Effect::unary("fetchgit", fetchgit)];
pub(super) static EFFECTS: &[Effect] = &[Effect::unary("http", http)];

fn fetchgit(ev: &Evaluator, arguments: Value) -> Result<Action> {
    let set = ev.force_attrs(arguments)?;
    only(ev, set, &["url", "rev", "fetchSubmodules", "cache-dir"], "fetchgit")?;
    let url = ev.coerce(required(ev, set, "url")?, Coercion::IN_PLACE)?;
    let rev = text(ev, required(ev, set, "rev")?)?;
    let submodules =
        optional(ev, set, "fetchSubmodules", |flag| ev.force_bool(flag))?.unwrap_or(true);
    let cache_dir = match optional(ev, set, "cache-dir", |path| {
        ev.coerce(path, Coercion::IN_PLACE)
    })? {
        Some(path) => PathBuf::from(path.as_os_str()),
        None => std::env::home_dir().map(|home| home.join(".cache/fetchgit")).ok_or_else(|| {
            Error::other("'fetchgit' finds no home folder; set HOME or pass 'cache-dir'")
        })?,
    };
    let (context, url) = (url.context(), url.to_vec());
    Session::of(ev).after_building(ev, context, move |ev, rewrites| {
        let (session, mut url) = (Session::of(ev), rewrites.apply(url));
        if os_path(&url).is_absolute() {
            url = session.translate(&url)?.as_os_str().as_bytes().into();
        }
        let fetcher = session.fetcher()?;
        let work = move |cancel: &Cancel| {
            until_cancelled(&fetcher, cancel, move |fetcher| {
                fetcher.checkout(Checkout {
                    url: &url,
                    rev: &rev,
                    submodules,
                    cache_dir: &cache_dir,
                })
            })
            .failing_as(FETCH)
        };
        Ok(background(
            work,
            |ev, path| Ok(Value::from(ev.path(path.as_os_str().as_bytes())).into()),
        ))
    })
}

fn http(ev: &Evaluator, arguments: Value) -> Result<Action> {
    let set = ev.force_attrs(arguments)?;
    only(ev, set, &["url", "method", "headers", "body"], "http")?;
    let url = ev.force_string(required(ev, set, "url")?)?.to_string();
    if url.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:")) {
        return Err(HTTP.error(format!("'{url}' is not an http or https URL; use 'readFile'")));
    }
    let method = optional(ev, set, "method", |method| text(ev, method))?;
    let mut request = Request::new(method.as_deref().unwrap_or("GET"), &url);
    let headers = optional(ev, set, "headers", |headers| ev.force_attrs(headers))?;
    for header in ev.sorted_attrs(headers.unwrap_or(Attrs::empty())) {
        let value = ev.force_string(header.value).at(header.pos)?;
        request = request.header(ev.name(header.name).to_string(), value.to_vec());
    }
    if let Some(body) =
        optional(ev, set, "body", |body| ev.force_string(body))?.filter(|body| !body.is_empty())
    {
        request = request.body(Body::Bytes(body.to_vec()));
    }
    let fetcher = Session::of(ev).fetcher()?;
    let work = move |cancel: &Cancel| {
        let switch = cancel.clone();
        until_cancelled(&fetcher, cancel, move |fetcher| {
            exchange(fetcher.http(), request, &url, &switch)
        })
        .failing_as(HTTP)
    };
    Ok(background(work, |ev, Answer { status, headers, body }| {
        let headers = ev.attrs(headers.into_iter().map(|(name, value)| (name, ev.string(value))));
        Ok(ev
            .attrs([
                ("status", ev.int(status.into())),
                ("headers", headers),
                ("body", ev.string(body)),
            ])
            .into())
    }))
}

struct Answer {
    status: u16,
    headers: BTreeMap<String, Vec<u8>>,
    body: Vec<u8>,
}

fn exchange(
    client: &Client,
    request: Request,
    url: &str,
    cancel: &Cancel,
) -> nix_exec_store::Result<Answer> {
    let mut response = client.send(request).map_err(std::io::Error::from)?;
    let mut headers = BTreeMap::<_, Vec<u8>>::new();
    for (name, value) in response.headers() {
        let more = |joined: &mut Vec<u8>| joined.extend(b", ".iter().chain(value));
        headers.entry(name.to_owned()).and_modify(more).or_insert_with(|| value.into());
    }
    let mut body = Vec::new();
    while response.by_ref().take(64 << 10).read_to_end(&mut body)? > 0 {
        cancel.check()?;
        if body.len() > MAX_BODY {
            let message =
                format!("the answer from '{}' is larger than {} GiB", redact(url), MAX_BODY >> 30);
            return Err(nix_exec_store::Error::new(message));
        }
    }
    Ok(Answer { status: response.status(), headers, body })
}
