//! Ed25519 signatures of store paths and realisations. Keys and signatures are all spelt `NAME:BASE64`.

use std::collections::BTreeSet;
use std::path::Path;
use std::str::FromStr;

use base64::engine::general_purpose::{GeneralPurpose, NO_PAD, STANDARD};
use base64::{Engine, alphabet};
use ring::rand::SystemRandom;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use crate::format::{PathInfo, Realisation, StoreDir};
use nix_exec_base::bail;
use nix_exec_base::{Config, Context, Error, Result, Settings};

/// As lenient as Nix: the data ends at the first `=`, if there is one.
pub(crate) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose =
        GeneralPurpose::new(&alphabet::STANDARD, NO_PAD.with_decode_allow_trailing_bits(true));
    LENIENT.decode(text.split('=').next()?.replace('\n', "")).ok()
}

fn decode<const N: usize>(text: &str) -> Option<(&str, [u8; N])> {
    let (name, data) = text.split_once(':').filter(|(name, _)| !name.is_empty())?;
    Some((name, decode_base64(data)?.try_into().ok()?))
}

fn public_key(text: &str) -> Result<(String, [u8; 32])> {
    match decode(text) {
        Some((name, key)) => Ok((name.to_owned(), key)),
        // Only the name is shown: the mistake may be that the key is a secret one.
        None => bail!(
            "the key '{}' in 'trusted-public-keys' is not NAME:BASE64 of 32 bytes",
            text.split_once(':').map_or(text.get(..8).unwrap_or_default(), |(name, _)| name)
        ),
    }
}

/// What is signed: the path, the hash and size of its NAR, and its references.
fn fingerprint(dir: &StoreDir, info: &PathInfo) -> String {
    let references: Vec<_> = info.references.iter().map(|path| dir.print(path)).collect();
    let PathInfo { path, nar_hash, nar_size, .. } = info;
    format!("1;{};{nar_hash};{nar_size};{}", dir.print(path), references.join(","))
}

/// The text of a new secret key, and of its public half.
pub fn generate_key(name: &str) -> Result<(String, String)> {
    if name.is_empty() || name.contains(|it: char| it == ':' || it.is_whitespace()) {
        bail!(
            "{name:?} cannot name a key; try a word without colons, such as 'cache.example.org-1'"
        );
    }
    let failed = || Error::new("the system gives no random numbers for a key");
    let seed: [u8; 32] = ring::rand::generate(&SystemRandom::new()).map_err(|_| failed())?.expose();
    let pair = Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|_| failed())?;
    let public = pair.public_key().as_ref();
    let spell = |bytes: &[u8]| format!("{name}:{}", STANDARD.encode(bytes));
    Ok((spell(&[&seed, public].concat()), spell(public)))
}

/// A key that signs paths.
pub(crate) struct SecretKey {
    name: String,
    pair: Ed25519KeyPair,
}

impl SecretKey {
    pub fn read(file: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(file).map_err(Error::from);
        text.and_then(|text| text.trim().parse()).at("reading the secret key", file)
    }

    /// Those of `secret-key-files`, which sign what is built.
    pub fn for_builds(settings: &Settings) -> Result<Vec<Self>> {
        settings.secret_key_files().into_iter().map(|file| Self::read(file.as_ref())).collect()
    }

    pub fn sign(&self, dir: &StoreDir, info: &mut PathInfo) {
        info.signatures.insert(self.signature(&fingerprint(dir, info)));
    }

    pub fn sign_realisation(&self, realisation: &mut Realisation) {
        realisation.signatures.insert(self.signature(&realisation.fingerprint()));
    }

    fn signature(&self, message: &str) -> String {
        format!("{}:{}", self.name, STANDARD.encode(self.pair.sign(message.as_bytes())))
    }
}

impl FromStr for SecretKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let key = decode::<64>(text).and_then(|(name, bytes)| {
            let pair = Ed25519KeyPair::from_seed_and_public_key(&bytes[..32], &bytes[32..]).ok()?;
            Some(Self { name: name.to_owned(), pair })
        });
        key.ok_or_else(|| Error::new("it is not NAME:BASE64 of an Ed25519 key pair"))
    }
}

/// Decides whether a path that comes from elsewhere may become valid.
pub(crate) struct TrustedKeys {
    required: bool,
    keys: Vec<(String, [u8; 32])>,
}

impl TrustedKeys {
    /// From `require-sigs` and `trusted-public-keys`. A bad key costs a warning and that key.
    pub fn new(Config { settings, log }: &Config) -> Result<Self> {
        let warn = |error: &Error| log.warn_once(format_args!("{error}; going on without it"));
        let keys = settings.trusted_public_keys().into_iter().map(public_key);
        Ok(Self {
            required: settings.require_sigs()?,
            keys: keys.filter_map(|key| key.inspect_err(warn).ok()).collect(),
        })
    }

    /// Passes a path that is content-addressed or signed with a trusted key; else says why not.
    pub fn check(&self, dir: &StoreDir, info: &PathInfo) -> Result<()> {
        if !self.required || info.is_content_addressed(dir) {
            return Ok(());
        }
        let name = format!("'{}'", dir.print(&info.path));
        self.verify(&name, &fingerprint(dir, info), &info.signatures)
    }

    /// Passes a realisation that is signed with a trusted key; else says why not.
    pub fn check_realisation(&self, realisation: &Realisation) -> Result<()> {
        if !self.required {
            return Ok(());
        }
        self.verify("it", &realisation.fingerprint(), &realisation.signatures)
    }

    fn verify(&self, name: &str, message: &str, signatures: &BTreeSet<String>) -> Result<()> {
        let mut reason = None;
        for (signer, signature) in signatures.iter().filter_map(|text| decode::<64>(text)) {
            reason.get_or_insert_with(|| format!("'{signer}' is not in 'trusted-public-keys'"));
            for (_, key) in self.keys.iter().filter(|(name, _)| name == signer) {
                let key = UnparsedPublicKey::new(&ED25519, key);
                if key.verify(message.as_bytes(), &signature).is_ok() {
                    return Ok(());
                }
                reason = Some(format!("the signature does not match the key '{signer}'"));
            }
        }
        let reason = reason.as_deref().unwrap_or("it is not signed");
        bail!("{name} lacks a signature by a trusted key: {reason}")
    }
}

/// Whether a trusted cache vouches for a path. What this machine has built or signed does not count.
#[doc(hidden)]
pub fn is_signed_by_cache(config: &Config, dir: &StoreDir, info: &PathInfo) -> Result<bool> {
    let own = SecretKey::for_builds(&config.settings).unwrap_or_default();
    let mut trusted = TrustedKeys::new(config)?;
    trusted.keys.retain(|(name, _)| own.iter().all(|key| key.name != *name));
    Ok(!info.ultimate && trusted.verify("it", &fingerprint(dir, info), &info.signatures).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Hash, StorePath};

    fn keys(name: &str, seed: u8) -> (SecretKey, TrustedKeys) {
        let pair = Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap();
        let public = pair.public_key().as_ref();
        let mut config = Config::default();
        let unpadded = STANDARD.encode(public).replace('=', "");
        config.settings.set("trusted-public-keys", &format!("bad:key {name}:{unpadded}"));
        let secret = format!("{name}:{}", STANDARD.encode([&[seed; 32], public].concat()));
        (secret.parse().unwrap(), TrustedKeys::new(&config).unwrap())
    }

    #[test]
    fn a_signature_covers_all_that_matters_and_refusals_say_why() {
        let dir = StoreDir::default();
        let path = |name| StorePath::from_base_name(format!("{}-{name}", "0".repeat(32))).unwrap();
        let complaint = |keys: &TrustedKeys, info| keys.check(&dir, info).unwrap_err().to_string();
        let (secret, trusted) = keys("a", 1);
        let unsigned = PathInfo::new(path("x"), Hash::sha256("x"), 8);
        let mut signed = unsigned.clone();
        secret.sign(&dir, &mut signed);

        assert_eq!(trusted.check(&dir, &signed), Ok(()));
        assert!(complaint(&trusted, &unsigned).ends_with("it is not signed"));
        assert!(complaint(&keys("b", 1).1, &signed).ends_with("not in 'trusted-public-keys'"));
        assert!(complaint(&keys("a", 2).1, &signed).ends_with("does not match the key 'a'"));
        let altered = [
            PathInfo { path: path("y"), ..signed.clone() },
            PathInfo { nar_hash: Hash::sha256("y"), ..signed.clone() },
            PathInfo { nar_size: 16, ..signed.clone() },
            PathInfo { references: [path("y")].into(), ..signed.clone() },
        ];
        for info in &altered {
            assert!(complaint(&trusted, info).contains("does not match"));
        }
    }

    #[test]
    fn a_misplaced_secret_is_not_printed() {
        let secret = STANDARD.encode([7; 64]);
        let message = public_key(&format!("mine:{secret}")).unwrap_err().to_string();
        assert!(message.contains("'mine'") && !message.contains(&secret), "{message}");
    }
}
