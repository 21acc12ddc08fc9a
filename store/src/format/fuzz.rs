//! Generators for the property tests of what peers send. The seed is fixed, so a failure repeats.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::format::{CaMethod, ContentAddress, Hash, PathInfo, StorePath};

pub fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

fn path() -> impl Strategy<Value = StorePath> {
    (any::<[u8; 20]>(), "[a-z][a-z0-9+._?=-]{0,12}")
        .prop_map(|(digest, name)| StorePath::from_digest(&digest, &name).unwrap())
}

prop_compose! {
    pub fn path_info()(
        path in path(),
        nar_size in 1u64..,
        references in prop::collection::btree_set(path(), 0..4),
        deriver in prop::option::of(path()),
        registration_time: u64,
        ultimate: bool,
        signatures in prop::collection::btree_set("[a-z]{1,5}:[A-Z]{8}", 0..3),
        method in prop::sample::select(vec![None, Some(CaMethod::Flat), Some(CaMethod::Nar), Some(CaMethod::Text)]),
    ) -> PathInfo {
        let nar_hash = Hash::sha256(path.as_str());
        let ca = method.map(|method| ContentAddress { method, hash: nar_hash });
        PathInfo { path, nar_hash, nar_size, references, deriver, registration_time, ultimate, signatures, ca }
    }
}

/// Bytes to overwrite, and perhaps a place to cut.
#[derive(Debug)]
pub struct Damage(Vec<(Index, u8)>, Option<Index>);

pub fn damage() -> impl Strategy<Value = Damage> {
    let edits = prop::collection::vec(any::<(Index, u8)>(), 1..4);
    (edits, prop::option::weighted(0.2, any::<Index>())).prop_map(|(edits, cut)| Damage(edits, cut))
}

impl Damage {
    pub fn apply(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        for (place, byte) in &self.0 {
            *place.get_mut(&mut bytes) = *byte;
        }
        bytes.truncate(self.1.map_or(bytes.len(), |cut| cut.index(bytes.len())));
        bytes
    }
}
