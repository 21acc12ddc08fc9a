//! What plugins need from outside the evaluator. Store paths cross as their base names.

use std::any::Any;
use std::path::{Path, PathBuf};

use nix_exec_evaluator::{Context, Evaluator, Isolated, Result, Str};

use crate::FAILURE;

/// A string with all that it mentions built.
pub struct Realised {
    /// The string, with paths in place of placeholders.
    pub text: Vec<u8>,
    /// The store paths that it depends on.
    pub paths: Vec<String>,
}

/// The settings, the files and the stores. The defaults are those of a world without any store.
pub trait Host {
    /// Where the file with this absolute name lies. It need not exist.
    fn locate(&self, _: &Evaluator, path: &Path) -> Result<PathBuf> {
        Ok(path.into())
    }

    /// The value of a setting.
    fn setting(&self, _: &Evaluator, _name: &str) -> Option<String> {
        None
    }

    /// The context that Nix writes as `BASE`, `!OUTPUT!BASE` or `=BASE`.
    fn parse_context(&self, _: &Evaluator, _text: &[u8]) -> Result<Context> {
        no_store()
    }

    /// Builds what a string mentions. `is_import` says that it counts as import from derivation.
    fn realise(&self, _: &Evaluator, _: Str, _is_import: bool) -> Result<Realised> {
        no_store()
    }

    /// Opens the store at `uri`, or the evaluation's own.
    fn open_store(
        &self,
        _: &Evaluator,
        _uri: Option<&str>,
        _parameters: Vec<(String, String)>,
    ) -> Result<Box<dyn Store>> {
        no_store()
    }
}

impl Host for Isolated {}

fn no_store<T>() -> Result<T> {
    Err(FAILURE.error("there is no store"))
}

/// A store that a plugin has opened.
pub trait Store: Any {
    /// Its address.
    fn uri(&self) -> String;

    /// The folder that its paths are named in.
    fn dir(&self) -> String;

    /// Whether this process works on it directly, and not through a daemon or a cache's files.
    fn is_local(&self) -> bool;

    /// The base name of a whole store path.
    fn parse(&self, text: &[u8]) -> Result<String>;

    /// Whether it has `path`.
    fn is_valid(&self, ev: &Evaluator, path: &str) -> Result<bool>;

    /// Where `path` lies.
    fn real_path(&self, ev: &Evaluator, path: &str) -> Result<PathBuf>;

    /// Builds a derivation and gives the name and the whole path of each output. Any other path is
    /// made valid, and has none.
    fn realise(&self, ev: &Evaluator, path: &str) -> Result<Vec<(String, String)>>;

    /// Copies `path` and all that it refers to. `to` is from the same [`Host`].
    fn copy_closure(&self, ev: &Evaluator, to: &dyn Store, path: &str) -> Result<()>;
}
