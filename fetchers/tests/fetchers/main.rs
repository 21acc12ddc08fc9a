//! The fetchers against real git and servers on loopback. That their results equal Nix's is
//! tested in the root package, where the same expression can be given to both.

mod checkout;
mod download;
mod origin;

use std::path::PathBuf;
use std::sync::Arc;

use nix_exec_base::{Config, Level, Log, Settings};
use nix_exec_fetchers::Fetcher;

/// A temporary folder that holds a test's origins, cache and store.
struct Scene {
    folder: tempfile::TempDir,
    config: Arc<Config>,
}

impl Scene {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings::default();
        settings.set("store", folder.path().join("store").to_str().unwrap());
        settings.set("substituters", "");
        settings.set("download-attempts", "1");
        settings.set("tarball-ttl", "0");
        let log = Log::to(Level::Info, std::fs::File::create(folder.path().join("log")).unwrap());
        Self { folder, config: Arc::new(Config { settings, log }) }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn fetcher(&self) -> Fetcher {
        Fetcher::new(&self.config, &self.path("cache")).unwrap()
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        nix_exec_store::fs::remove_tree(self.folder.path()).unwrap();
    }
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: nix_exec_base::Result<T>, expected: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(expected), "expected {expected:?} in: {message}");
}
