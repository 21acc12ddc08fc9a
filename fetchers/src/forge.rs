//! GitHub, GitLab and SourceHut, which serve a commit as an archive.

use bstr::ByteSlice;
use nix_exec_base::Config;
use nix_exec_store::Store;
use nix_exec_transfer::http::{Request, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::cache::Key;
use crate::download::{Form, Resource};
use crate::input::{Forge, ForgeKind};
use crate::{Error, Fetched, Fetcher, Input, Result, Rev};

const MAX_ANSWER: u64 = 64 << 20;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// The setting `access-tokens`: each `HOST[/OWNER[/REPO]]`, as [`scope`] spells it, and its token.
#[derive(Clone)]
pub(crate) struct AccessTokens(Vec<(String, String)>);

/// Forges do not tell cases apart, and a GitLab subgroup follows an escaped slash.
fn scope(path: &str) -> String {
    path.to_ascii_lowercase().replace("%2f", "/").trim_end_matches('/').to_owned() + "/"
}

impl AccessTokens {
    pub fn new(Config { settings, log }: &Config) -> Self {
        let mut tokens = Vec::new();
        for entry in settings.access_tokens() {
            match entry
                .split_once('=')
                .filter(|(path, token)| !path.is_empty() && !token.is_empty())
            {
                Some((path, token)) => tokens.push((scope(path), token.to_owned())),
                // It is not shown, since it may be a token.
                None => {
                    log.warn_once("ignoring an entry of 'access-tokens' that is not HOST=TOKEN")
                }
            }
        }
        Self(tokens)
    }

    /// The token of the longest scope that holds `repository`; of equals, the last.
    fn find(&self, repository: &str) -> Option<&str> {
        let repository = scope(repository);
        let fitting = self.0.iter().filter(|(scope, _)| repository.starts_with(scope));
        fitting.max_by_key(|(scope, _)| scope.len()).map(|(_, token)| token.as_str())
    }
}

impl Fetcher {
    pub(crate) fn fetch_from_forge(
        &self,
        store: &dyn Store,
        input: &Input,
        forge: &Forge,
    ) -> Result<Fetched> {
        let token = self.settings.access_tokens.find(&format!(
            "{}/{}/{}",
            forge.host(),
            forge.owner,
            forge.repo
        ));
        let api = Api { fetcher: self, forge, header: token.map(|token| forge.header(token)) };
        let hash = input.pins.nar_hash()?;
        let rev = match input.pins.rev()? {
            Some(rev) => rev,
            None => api.resolve(input.reference.as_deref().unwrap_or("HEAD"))?,
        };
        let (url, name) = (&forge.archive_url(rev, token.is_some()), "source");
        let resource =
            Resource { url, name, form: Form::Unpacked, hash, immutable: true, header: api.header };
        let got = self.get(store, &resource)?;
        let fetched = Fetched::new(store, name, got.hash)?;
        Ok(Fetched { rev: Some(rev), last_modified: Some(got.last_modified), ..fetched })
    }
}

impl Forge {
    fn host(&self) -> &str {
        self.host.as_deref().unwrap_or(match self.kind {
            ForgeKind::GitHub => "github.com",
            ForgeKind::GitLab => "gitlab.com",
            ForgeKind::SourceHut => "git.sr.ht",
        })
    }

    fn api_url(&self) -> String {
        let (Self { owner, repo, .. }, host) = (self, self.host());
        match self.kind {
            ForgeKind::GitHub if host == "github.com" => {
                format!("https://api.{host}/repos/{owner}/{repo}")
            }
            ForgeKind::GitHub => format!("https://{host}/api/v3/repos/{owner}/{repo}"),
            ForgeKind::GitLab => {
                format!("https://{host}/api/v4/projects/{owner}%2F{repo}/repository")
            }
            ForgeKind::SourceHut => format!("https://{host}/{owner}/{repo}"),
        }
    }

    fn archive_url(&self, rev: Rev, has_token: bool) -> String {
        let (Self { owner, repo, .. }, api) = (self, self.api_url());
        match self.kind {
            // Without a token the API allows few requests an hour; this address has no such limit.
            ForgeKind::GitHub if self.host() == "github.com" && !has_token => {
                format!("https://github.com/{owner}/{repo}/archive/{rev}.tar.gz")
            }
            ForgeKind::GitHub => format!("{api}/tarball/{rev}"),
            ForgeKind::GitLab => format!("{api}/archive.tar.gz?sha={rev}"),
            ForgeKind::SourceHut => format!("{api}/archive/{rev}.tar.gz"),
        }
    }

    fn header(&self, token: &str) -> (String, String) {
        match (self.kind, token.split_once(':')) {
            (ForgeKind::GitHub, _) => ("Authorization".into(), format!("token {token}")),
            (ForgeKind::GitLab, Some(("PAT", token))) => ("Private-Token".into(), token.into()),
            (ForgeKind::GitLab, Some(("OAuth2", token))) => {
                ("Authorization".into(), format!("Bearer {token}"))
            }
            _ => ("Authorization".into(), format!("Bearer {token}")),
        }
    }
}

struct Api<'a> {
    fetcher: &'a Fetcher,
    forge: &'a Forge,
    header: Option<(String, String)>,
}

impl Api<'_> {
    /// The commit that a branch or tag points to, remembered for `tarball-ttl`.
    fn resolve(&self, name: &str) -> Result<Rev> {
        let Fetcher { cache, settings, log, .. } = self.fetcher;
        let key = Key::new(("forge-ref", self.forge.api_url(), name));
        let known = cache.recall::<String>(&key).and_then(|rev| rev.parse().ok());
        if let Some(rev) = known.filter(|_| cache.is_fresh(&key, settings.tarball_ttl)) {
            return Ok(rev);
        }
        let answer = self.ask(name).inspect(|rev| cache.remember(&key, &rev.to_string()));
        answer.or_else(|error| {
            known.inspect(|_| log.warn(format!("{error}; using cached version"))).ok_or(error)
        })
    }

    fn ask(&self, name: &str) -> Result<Rev> {
        let escaped = utf8_percent_encode(name, ESCAPED);
        let field = |path: String, pointer| -> Result<_> {
            let json = serde_json::from_slice::<serde_json::Value>(&self.get(&path)?).ok();
            Ok(json.and_then(|json| Some(json.pointer(pointer)?.as_str()?.to_owned())))
        };
        let rev = match self.forge.kind {
            ForgeKind::GitHub => field(format!("commits/{escaped}"), "/sha")?,
            ForgeKind::GitLab => field(format!("commits?ref_name={escaped}"), "/0/id")?,
            ForgeKind::SourceHut => self.find_in_refs(name)?,
        };
        rev.ok_or_else(|| Error::new(format!("the server names no commit for '{name}'")))?.parse()
    }

    fn find_in_refs(&self, name: &str) -> Result<Option<String>> {
        let wanted = match name {
            "HEAD" => {
                vec![self.get("HEAD")?.to_str_lossy().trim_start_matches("ref:").trim().to_owned()]
            }
            _ => vec![format!("refs/heads/{name}"), format!("refs/tags/{name}")],
        };
        let refs = self.get("info/refs")?.to_str_lossy().into_owned();
        let mut refs = refs.lines().filter_map(|line| line.split_once('\t'));
        Ok(refs
            .find(|(_, name)| wanted.iter().any(|wanted| wanted == name))
            .map(|(rev, _)| rev.into()))
    }

    fn get(&self, path: &str) -> Result<Vec<u8>> {
        let mut request = Request::get(format!("{}/{path}", self.forge.api_url()));
        if let Some((name, value)) = &self.header {
            request = request.header(name, &**value);
        }
        let response = self.fetcher.http.send(request).and_then(Response::success);
        response.and_then(|body| body.bytes(MAX_ANSWER)).map_err(Error::from)
    }
}

#[test]
fn the_token_of_the_narrowest_scope_is_sent() {
    let mut config = Config::default();
    config.settings.set("access-tokens", "h/Org/repo=3= stray h=1 h/org/=2 h/org/sub=4");
    let tokens = AccessTokens::new(&config);
    let found = ["h/organ/x", "h/org/repos", "h/org/repo", "h/org%2Fsub/x", "host/org/x"];
    assert_eq!(
        found.map(|it| tokens.find(it)),
        [Some("1"), Some("2"), Some("3="), Some("4"), None]
    );
}
