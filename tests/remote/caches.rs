//! Substituting from binary caches.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{User, count, run};
use crate::support::cache_server::{CacheServer, Fault};
use crate::support::{Run, assert_contains};

const CLOSURE: [&str; 4] = ["leaf", "middle", "note", "top"];

/// The closure of `top`, built by the reference, and a key to sign it with.
struct Origin {
    user: User,
    top: String,
    key: String,
}

impl Origin {
    fn new() -> Self {
        let user = User::new();
        Self { top: user.reference_build("top"), key: user.make_key("origin", "secret"), user }
    }

    /// Has `nix copy` make a cache.
    fn cache(&self, name: &str, parameters: &str) -> PathBuf {
        let folder = self.user.home.path().join(name);
        let url = format!("file://{}?{parameters}", folder.display());
        self.user.reference("theirs", "nix").args(["copy", "--to", &url, &self.top]).succeeds();
        folder
    }

    fn signed_cache(&self, compression: &str) -> PathBuf {
        self.cache(compression, &format!("secret-key=secret&compression={compression}"))
    }

    fn options<'a>(&'a self, substituters: &'a str) -> [&'a str; 9] {
        let [option, attempts] = ["--option", "download-attempts"];
        [
            option,
            "substituters",
            substituters,
            option,
            "trusted-public-keys",
            &self.key,
            option,
            attempts,
            "2",
        ]
    }

    fn fetch(&self, user: &User, substituters: &str) -> Command {
        let mut command = user.tool("nix-store");
        command.args(["--realise", &self.top]).args(self.options(substituters));
        command
    }

    /// Fetching must fail for `cause`, and leave no more than the paths `kept`.
    #[track_caller]
    fn assert_refused(&self, substituters: &str, cause: &str, kept: &[&str]) {
        let user = User::new();
        assert_contains(&self.fetch(&user, substituters).fails_with(1), cause);
        assert!(
            user.outputs().iter().all(|name| kept.contains(&name.as_str())),
            "{:?}",
            user.outputs()
        );
        user.assert_sound();
    }
}

fn file_url(folder: &Path) -> String {
    format!("file://{}", folder.display())
}

/// The `.narinfo` of the path called `name`, and the NAR that it points to.
fn entry(cache: &Path, name: &str) -> (PathBuf, PathBuf) {
    let files = fs::read_dir(cache).unwrap().map(|entry| entry.unwrap().path());
    let mut texts = files.filter_map(|file| Some((fs::read_to_string(&file).ok()?, file)));
    let (text, file) =
        texts.find(|(text, _)| text.lines().next().unwrap().ends_with(name)).unwrap();
    (file, cache.join(text.lines().find_map(|line| line.strip_prefix("URL: ")).unwrap()))
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn we_substitute_from_the_references_caches() {
    let origin = Origin::new();
    let records = |mut nix_store: Command| nix_store.arg("--dump-db").arg(&origin.top).succeeds();
    for compression in
        ["xz", "zstd", "bzip2", "none", "gzip", "br", "lz4", "lzip", "lzma", "compress"]
    {
        let cache = origin.signed_cache(compression);
        let server = CacheServer::start(&cache, Fault::None);
        for url in [file_url(&cache), server.url()] {
            let user = User::new();
            let (built, said) = run(user.build("top").args(origin.options(&url)));
            assert_eq!((built.as_str(), count(&said, "building '")), (&*origin.top, 0), "{said}");
            assert_eq!(user.outputs(), CLOSURE);
            assert_eq!(
                records(user.tool("nix-store")),
                records(origin.user.reference("theirs", "nix-store"))
            );
        }
        let mut requests = server.take_requests();
        let asked = requests.len();
        requests.sort();
        requests.dedup();
        assert_eq!(requests.len(), asked, "something was asked for twice");
    }

    // The signatures are kept, so the reference trusts what it finds in our store.
    let user = User::new();
    origin.fetch(&user, &file_url(&origin.user.home.path().join("xz"))).succeeds();
    let verify = ["store", "verify", "--all", "--trusted-public-keys", &origin.key];
    user.reference("store", "nix").args(verify).succeeds();
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn the_reference_substitutes_from_our_caches() {
    let user = User::new();
    let key = user.make_key("ours", "secret");
    let uploads = CacheServer::start(&user.home.path().join("uploads"), Fault::None);
    for (index, compression) in ["xz", "zstd", "bzip2", "none", "xz"].into_iter().enumerate() {
        let url =
            if index < 4 { file_url(&user.home.path().join(compression)) } else { uploads.url() };
        let copy = format!(
            r#"bind (io.copyClosure "{url}?secret-key=secret&compression={compression}" top) io.print"#
        );
        let top = user.script(&copy).succeeds();
        let options = ["--substituters", &url, "--trusted-public-keys", &key];
        user.reference(&format!("new{index}"), "nix-store")
            .args(["--realise", &top])
            .args(options)
            .succeeds();
    }

    // Without compression there is nothing left to differ in.
    let top = user.reference_build("top");
    let url =
        format!("{}?secret-key=secret&compression=none", file_url(&user.home.path().join("nixs")));
    user.reference("theirs", "nix").args(["copy", "--to", &url, &top]).succeeds();
    for name in CLOSURE {
        let text =
            |cache| fs::read_to_string(entry(&user.home.path().join(cache), name).0).unwrap();
        assert_eq!(text("none"), text("nixs"));
    }
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn what_no_trusted_key_signed_is_refused() {
    let mut origin = Origin::new();
    let (signed, unsigned) = (origin.signed_cache("none"), origin.cache("unsigned", ""));
    origin.assert_refused(&file_url(&unsigned), "it is not signed", &[]);
    origin.fetch(&User::new(), &format!("{}?trusted=1", file_url(&unsigned))).succeeds();

    let right = std::mem::replace(&mut origin.key, origin.user.make_key("origin", "other"));
    origin.assert_refused(&file_url(&signed), "the signature does not match the key 'origin'", &[]);
    origin.key = origin.user.make_key("stranger", "third");
    origin.assert_refused(&file_url(&signed), "'origin' is not in 'trusted-public-keys'", &[]);

    origin.key = right;
    let (narinfo, _) = entry(&signed, "middle");
    let text = fs::read_to_string(&narinfo).unwrap();
    fs::write(&narinfo, text.replace("References: ", "Ignored: ")).unwrap();
    origin.assert_refused(&file_url(&signed), "the signature does not match", &[]);
    fs::copy(entry(&signed, "leaf").0, narinfo).unwrap();
    origin.assert_refused(&file_url(&signed), "describes", &[]);
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn a_flipped_byte_is_refused_and_another_cache_or_a_build_takes_over() {
    let origin = Origin::new();
    let [plain, packed] = ["none", "xz"].map(|compression| {
        let cache = origin.signed_cache(compression);
        let (_, nar) = entry(&cache, "leaf");
        let mut bytes = fs::read(&nar).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        fs::write(nar, bytes).unwrap();
        file_url(&cache)
    });
    origin.assert_refused(&plain, "hash mismatch", &["note"]);
    origin.assert_refused(&packed, "the xz data is corrupt", &["note"]);

    let sound = file_url(&origin.signed_cache("zstd"));
    let (_, said) =
        run(&mut origin.fetch(&User::new(), &format!("{sound}?priority=2 {plain}?priority=1")));
    assert_eq!(
        (count(&said, "refusing"), count(&said, &format!("from '{sound}'"))),
        (1, 1),
        "{said}"
    );

    let user = User::new();
    let (built, said) = run(user.build("top").args(origin.options(&plain)));
    assert_eq!((built, count(&said, "refusing")), (origin.top.clone(), 1), "{said}");
    user.assert_sound();
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn a_connection_that_is_cut_half_way_is_refused() {
    let origin = Origin::new();
    for compression in ["none", "xz"] {
        let cache = origin.signed_cache(compression);
        origin.assert_refused(
            &CacheServer::start(&cache, Fault::CutNars).url(),
            "the download was cut off",
            &[],
        );

        let (_, nar) = entry(&cache, "leaf");
        let bytes = fs::read(&nar).unwrap();
        fs::write(nar, &bytes[..bytes.len() / 2]).unwrap();
        origin.assert_refused(&file_url(&cache), "cut off", &["note"]);
    }
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn a_cache_that_stops_answering_costs_one_warning() {
    let origin = Origin::new();
    let server = CacheServer::start(&origin.signed_cache("none"), Fault::DropNars);
    let (built, said) = run(User::new().build("top").args(origin.options(&server.url())));
    assert_eq!((built, count(&said, "warning")), (origin.top.clone(), 1), "{said}");
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn a_timeout_ends_a_stalled_download() {
    let (origin, user) = (Origin::new(), User::new());
    let server = CacheServer::start(&origin.signed_cache("none"), Fault::StallNars);
    let mut script =
        user.script("bind (try (timeout 1 (io.build top))) (it: io.print it.error.kind)");
    script.env("NIX_CONFIG", format!("substituters = {}?trusted=1", server.url()));
    assert_eq!(script.succeeds(), "timeout");
    user.assert_sound();
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn fibers_share_a_download() {
    let (origin, user) = (Origin::new(), User::new());
    let server = CacheServer::start(&origin.signed_cache("xz"), Fault::None);
    let mut script =
        user.script("parallel 8 (builtins.map io.build [ top middle top leaf top middle ])");
    script.env("NIX_CONFIG", format!("substituters = {}?trusted=1", server.url())).succeeds();
    assert_eq!(count(&server.take_requests().concat(), "GET /nar/"), 3);
    assert_eq!(user.outputs(), CLOSURE);
}

#[test]
#[ignore = "needs the reference Nix, a static BusyBox and user namespaces"]
fn netrc_logs_in_and_other_stores_are_substituters_too() {
    let (origin, user) = (Origin::new(), User::new());
    let server = CacheServer::start(&origin.signed_cache("xz"), Fault::Login("Basic bWU6cGFzcw=="));
    origin.assert_refused(&server.url(), "HTTP error 401", &[]);
    let netrc = user.home.write("netrc", "machine 127.0.0.1 login me password pass\n");
    origin.fetch(&user, &server.url()).args(["--option", "netrc-file"]).arg(netrc).succeeds();

    origin.fetch(&User::new(), user.home.path().join("store").to_str().unwrap()).succeeds();
}

/// Builds in a store whose paths are named where they lie, which works on any machine.
fn build_plainly(user: &User, store: &str, substituters: &str) -> String {
    let store = format!("local?store={0}/plain&state={0}/{store}", user.home.path().display());
    let options = ["--store", &store, "--option", "substituters", substituters];
    let (_, said) = run(user.build("top").args(options).args(["--option", "connect-timeout", "1"]));
    assert_eq!(count(&said, "building '"), 3, "{said}");
    said
}

#[test]
fn an_unreachable_cache_costs_one_warning() {
    // Nothing accepts here, so a request is never answered.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for url in [format!("http://{}", silent.local_addr().unwrap()), "file:///no/such/cache".into()]
    {
        let said = build_plainly(&User::new(), "state", &url);
        assert_eq!(count(&said, "warning"), 1, "{said}");
        assert_contains(&said, &format!("going on without the substituter '{url}'"));
    }
}

#[test]
fn misses_are_remembered_between_runs() {
    let user = User::new();
    let info = user.home.write("cache/nix-cache-info", "Priority: 1\n");
    let server = CacheServer::start(info.parent().unwrap(), Fault::None);
    build_plainly(&user, "first", &server.url());
    assert_eq!(count(&server.take_requests().concat(), ".narinfo"), 3);
    build_plainly(&user, "second", &server.url());
    assert_eq!(server.take_requests(), [""; 0]);
}

#[test]
#[ignore = "needs the reference Nix"]
fn floating_outputs_pass_through_caches_in_both_directions() {
    const FEATURE: [&str; 2] = ["--extra-experimental-features", "ca-derivations"];
    let user = User::new();
    let key = user.make_key("ours", "secret");
    let chain = r#"let floating = name: make name { __contentAddressed = true; };
        in floating "upper" "echo ${floating "lower" "echo $out > $out"} > $out""#;
    user.home.write("chain.nix", super::in_scope(chain));
    let [ours, theirs, unsigned] =
        ["ours", "nixs", "unsigned"].map(|it| file_url(&user.home.path().join(it)));
    for url in [format!("{ours}?secret-key=secret"), unsigned.clone()] {
        let mut copy = user.script(&format!(r#"io.copyClosure "{url}" (import ./chain.nix)"#));
        copy.env("NIX_CONFIG", "substituters =\nexperimental-features = ca-derivations").succeeds();
    }
    let copy = ["copy", "--file", "chain.nix", "--secret-key-files", "secret", "--to", &theirs];
    user.reference("theirs", "nix").args(FEATURE).args(copy).succeeds();

    let options =
        |url| [FEATURE[0], FEATURE[1], "-j0", "--trusted-public-keys", &key, "--substituters", url];
    let copy = ["copy", "--file", "chain.nix", "--from", &ours];
    user.reference("new", "nix").args(copy).args(options("")).succeeds();
    for url in [&ours, &theirs] {
        let fresh = User::new();
        fresh.build(chain).args(options(url)).succeeds();
        assert_eq!(fresh.outputs(), ["lower", "upper"]);
    }
    assert_contains(
        &User::new().build(chain).args(options(&unsigned)).fails_with(1),
        "it is not signed",
    );
}

#[test]
#[ignore = "needs the reference Nix"]
fn a_flat_hash_does_not_vouch_for_an_executable_bit() {
    let user = User::new();
    let cache = file_url(&user.home.path().join("cache"));
    fs::set_permissions(user.home.write("tool", "text"), fs::Permissions::from_mode(0o755))
        .unwrap();
    let (path, _) =
        run(user.reference("theirs", "nix").args(["store", "add-file", "--store", &cache, "tool"]));
    user.tool("nix-store").args(["--realise", &path, "--substituters", &cache]).succeeds();
    let fetched = user.home.path().join(format!("store{path}"));
    assert_eq!(fetched.metadata().unwrap().permissions().mode() & 0o777, 0o444);
    user.assert_sound();
}

#[test]
fn a_fixed_output_comes_from_a_cache_of_another_store() {
    let user = User::new();
    let cache = format!("{}?store=/elsewhere", file_url(&user.home.path().join("cache")));
    user.home.write("data", "text");
    let (abandoned, other) =
        (user.home.write("cache/.tmpAb12Cd", ""), user.home.write("cache/.tmp", ""));
    let busy = user.home.write("cache/.tmpInUse1", "");
    let lock = fs::File::open(&busy).unwrap();
    lock.lock().unwrap();
    user.tool("nix-store").args(["--store", &cache, "--add-fixed", "sha256", "data"]).succeeds();
    assert_eq!([abandoned, busy, other].map(|file| file.exists()), [false, true, true]);

    let fetch = r#"import <nix/fetchurl.nix> { url = "file:///gone/data"; sha256 = builtins.hashString "sha256" "text"; }"#;
    let (fetched, _) = run(user.build(fetch).args(["--substituters", &cache]));
    assert_eq!(user.read(&format!("store{fetched}")), "text");
    user.assert_sound();
}

#[test]
#[ignore = "needs the reference Nix"]
fn a_new_key_is_private_and_the_reference_reads_it() {
    let user = User::new();
    let secret = user.home.write("secret", "x".repeat(200));
    let public = user.make_key("cache.example.org-1", "secret");
    assert_eq!(secret.metadata().unwrap().mode() & 0o777, 0o600);
    let mut convert = user.reference("theirs", "nix");
    convert.args(["key", "convert-secret-to-public"]).stdin(fs::File::open(secret).unwrap());
    assert_eq!(convert.succeeds(), public);
    assert_ne!(user.make_key("cache.example.org-1", "secret"), public);
    user.tool("nix-store").args(["--generate-binary-cache-key", "a:b", "s", "p"]).fails_with(1);
}
