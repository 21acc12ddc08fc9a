//! What webpki will not read in a certificate: the subject's common name, and all of one of version
//! 1, which is what `openssl x509 -req` makes before OpenSSL 3.2.

use rustls::pki_types::{SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use rustls::{CertificateError, Error};

const INTEGER: u8 = 2;
const BIT_STRING: u8 = 3;
const SEQUENCE: u8 = 0x30;
const COMMON_NAME: &[u8] = &[0x55, 4, 3];

type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

/// One element of DER.
#[derive(Clone, Copy)]
struct Element<'a> {
    tag: u8,
    /// With the tag and the length.
    whole: &'a [u8],
    contents: &'a [u8],
}

/// The elements in `input`, as far as they are sound.
fn elements(mut input: &[u8]) -> impl Iterator<Item = Element<'_>> {
    std::iter::from_fn(move || {
        let (head, length) = match *input {
            [_, length @ ..=0x7f, ..] => (2, length.into()),
            [_, 0x81, length, ..] => (3, length.into()),
            [_, 0x82, high, low, ..] => (4, u16::from_be_bytes([high, low])),
            _ => return None,
        };
        let whole;
        (whole, input) = input.split_at_checked(head + usize::from(length))?;
        Some(Element { tag: whole[0], whole, contents: &whole[head..] })
    })
}

fn exactly<const N: usize>(input: &[u8]) -> Option<[Element<'_>; N]> {
    Vec::from_iter(elements(input)).try_into().ok()
}

fn bits(element: Element<'_>) -> Option<&[u8]> {
    element.contents.strip_prefix(&[0]).filter(|_| element.tag == BIT_STRING)
}

/// Whether the subject's last common name is `host`, or `*.` and the domain that `host` is in.
pub(super) fn subject_names(subject: &[u8], host: &str) -> bool {
    let pairs = elements(subject).flat_map(|set| elements(set.contents));
    let pairs = pairs.filter_map(|pair| exactly(pair.contents));
    let Some([_, name]) = pairs.filter(|[id, _]| id.contents == COMMON_NAME).last() else {
        return false;
    };
    let is_address = host.parse::<std::net::IpAddr>().is_ok();
    let domain = host.split_once('.').map(|it| it.1).filter(|it| !is_address && it.contains('.'));
    match name.contents.strip_prefix(b"*.") {
        Some(name) => domain.is_some_and(|domain| name.eq_ignore_ascii_case(domain.as_bytes())),
        None => name.contents.eq_ignore_ascii_case(host.as_bytes()),
    }
}

/// Whether one of `algorithms` finds `signature` to be by `key`, the contents of a key's record.
fn is_signed_by(key: &[u8], algorithms: Algorithms<'_>, message: &[u8], signature: &[u8]) -> bool {
    let Some([kind, key]) = exactly(key) else { return false };
    let mut fitting = algorithms.iter().filter(|it| *it.public_key_alg_id() == *kind.contents);
    bits(key)
        .is_some_and(|key| fitting.any(|it| it.verify_signature(key, message, signature).is_ok()))
}

/// Seconds since 1970. A year of two digits lies between 1950 and 2049.
fn time(element: Element<'_>) -> Option<i64> {
    let text = str::from_utf8(element.contents).ok()?;
    let century = match text.len() {
        13 if text < "50" => "20",
        13 => "19",
        _ => "",
    };
    let time = jiff::civil::DateTime::strptime("%Y%m%d%H%M%SZ", format!("{century}{text}")).ok()?;
    Some(jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_second())
}

/// A certificate of version 1. It has no extensions, so nothing in it goes unchecked.
pub(super) struct Version1<'a> {
    signed: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
    issuer: &'a [u8],
    validity: [i64; 2],
    pub subject: &'a [u8],
    key: Element<'a>,
}

impl<'a> Version1<'a> {
    /// `None` for any other version, whose signed part begins with its number.
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let [certificate] = exactly(der)?;
        let [signed, _, signature] = exactly(certificate.contents)?;
        let [serial, algorithm, issuer, validity, subject, key] = exactly(signed.contents)?;
        let [from, until] = exactly(validity.contents)?;
        (signed.tag == SEQUENCE && serial.tag == INTEGER).then_some(Self {
            signed: signed.whole,
            algorithm: algorithm.contents,
            signature: bits(signature)?,
            issuer: issuer.contents,
            validity: [time(from)?, time(until)?],
            subject: subject.contents,
            key,
        })
    }

    pub fn check_dates(&self, now: UnixTime) -> Result<(), Error> {
        match i64::try_from(now.as_secs()).unwrap_or(i64::MAX) {
            now if now < self.validity[0] => Err(CertificateError::NotValidYet.into()),
            now if now > self.validity[1] => Err(CertificateError::Expired.into()),
            _ => Ok(()),
        }
    }

    pub fn is_issued_by(&self, root: &TrustAnchor<'_>, algorithms: Algorithms<'_>) -> bool {
        let named =
            algorithms.iter().copied().filter(|it| *it.signature_alg_id() == *self.algorithm);
        *root.subject == *self.issuer
            && is_signed_by(
                &root.subject_public_key_info,
                &Vec::from_iter(named),
                self.signed,
                self.signature,
            )
    }

    /// Whether its own key made `signature`.
    pub fn has_signed(&self, algorithms: Algorithms<'_>, message: &[u8], signature: &[u8]) -> bool {
        is_signed_by(self.key.contents, algorithms, message, signature)
    }

    pub fn public_key(&self) -> &'a [u8] {
        self.key.whole
    }
}
