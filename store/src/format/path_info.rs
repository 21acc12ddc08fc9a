//! What a store knows about each of its objects.

use std::collections::BTreeSet;

use crate::format::{
    CaMethod, ContentAddress, Hash, HashAlgo, Hasher, StoreDir, StorePath, StorePathSet, nar,
};
use nix_exec_base::Result;

/// The record of one valid path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathInfo {
    /// The path.
    pub path: StorePath,
    /// The SHA-256 hash of its NAR.
    pub nar_hash: Hash,
    /// The size of its NAR.
    pub nar_size: u64,
    /// The paths it needs, which may include itself.
    pub references: StorePathSet,
    /// The derivation that made it.
    pub deriver: Option<StorePath>,
    /// When it became valid, in Unix time; 0 if it has not yet.
    pub registration_time: u64,
    /// Whether this store built it, and so trusts it unsigned.
    pub ultimate: bool,
    /// Signatures, each `KEYNAME:BASE64`.
    pub signatures: BTreeSet<String>,
    /// Its content address, if its path follows from one.
    pub ca: Option<ContentAddress>,
}

impl PathInfo {
    /// A record with no references, deriver, signatures or content address.
    pub fn new(path: StorePath, nar_hash: Hash, nar_size: u64) -> Self {
        Self {
            path,
            nar_hash,
            nar_size,
            references: StorePathSet::new(),
            deriver: None,
            registration_time: 0,
            ultimate: false,
            signatures: BTreeSet::new(),
            ca: None,
        }
    }

    /// The references without the path itself.
    pub fn dependencies(&self) -> impl Iterator<Item = &StorePath> {
        self.references.iter().filter(|&reference| *reference != self.path)
    }

    /// Whether the path follows from the content address, which then stands in for a signature.
    pub fn is_content_addressed(&self, dir: &StoreDir) -> bool {
        self.ca.is_some_and(|address| {
            let others = self.dependencies().cloned().collect();
            let refers_to_itself = self.references.contains(&self.path);
            dir.content_path(self.path.name(), &address, &others, refers_to_itself).as_ref()
                == Ok(&self.path)
        })
    }
}

/// A plain file that is addressed as text: a `toFile` or a `.drv`.
#[derive(Clone, Debug)]
pub struct Text {
    /// Its path, which must follow from the other two fields.
    pub path: StorePath,
    /// What it holds.
    pub contents: Vec<u8>,
    /// What it refers to.
    pub references: StorePathSet,
}

impl Text {
    /// Computes the path.
    pub fn new(
        dir: &StoreDir,
        name: &str,
        contents: Vec<u8>,
        references: StorePathSet,
    ) -> Result<Self> {
        Ok(Self { path: dir.text_path(name, &contents, &references)?, contents, references })
    }

    /// The record that a store will keep of it.
    pub fn info(&self) -> Result<PathInfo> {
        let mut hasher = Hasher::new(HashAlgo::Sha256);
        nar::dump_bytes(&self.contents, &mut hasher)?;
        let nar_size = hasher.size();
        Ok(PathInfo {
            references: self.references.clone(),
            ca: Some(ContentAddress { method: CaMethod::Text, hash: Hash::sha256(&self.contents) }),
            ..PathInfo::new(self.path.clone(), hasher.finish(), nar_size)
        })
    }
}
