//! Which servers' certificates are accepted.
//!
//! rustls keeps to the rules of the public web. People who run their own servers have two habits
//! that curl allows beyond those: they trust the server's certificate itself, and they name the
//! host only in its subject.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::{Options, Settings};
use crate::settings::variable;

const SYSTEM_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` if any certificate will do.
    trusted: Option<Trusted>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Trusted {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

impl Verifier {
    pub fn new(
        settings: &Settings,
        options: &Options,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Arc<Self>, String> {
        let trusted = settings.verify_tls.then(|| Trusted::read(settings, options)).transpose()?;
        Ok(Arc::new(Self { trusted, algorithms }))
    }
}

/// Those that can be read. Each is parsed by itself, so that a damaged one costs no other.
pub(super) fn certificates_in(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = std::fs::read(file)
        .map_err(|error| format!("reading the CA certificates in '{}': {error}", file.display()))?;
    let starts = pem.find_iter("-----BEGIN CERTIFICATE-----");
    let found: Vec<_> =
        starts.filter_map(|start| CertificateDer::from_pem_slice(&pem[start..]).ok()).collect();
    if found.is_empty() {
        return Err(format!("'{}' holds no CA certificate in PEM form", file.display()));
    }
    Ok(found)
}

impl Trusted {
    fn read(settings: &Settings, options: &Options) -> Result<Self, String> {
        let system = || SYSTEM_BUNDLES.into_iter().map(PathBuf::from).find(|path| path.exists());
        let bundle = (settings.ca_file.clone())
            .or_else(|| variable("NIX_SSL_CERT_FILE"))
            .or_else(|| variable("SSL_CERT_FILE"))
            .or_else(system);
        let mut roots = RootCertStore::empty();
        let mut certificates = Vec::new();
        match bundle {
            Some(file) => certificates = certificates_in(&file)?,
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        }
        if let Some(folder) = &options.ca_folder {
            let entries = std::fs::read_dir(folder).map_err(|error| {
                format!("listing the CA certificates in '{}': {error}", folder.display())
            })?;
            let files = entries.flatten().map(|entry| entry.path());
            certificates.extend(files.flat_map(|file| certificates_in(&file)).flatten());
        }
        roots.add_parsable_certificates(certificates.iter().cloned());
        Ok(Self { roots, certificates })
    }
}

/// Whether all that is wrong is who issued the certificate, or that it calls itself an authority.
/// webpki checks the dates before either.
fn concerns_only_the_issuer(error: &Error) -> bool {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
        }
        _ => false,
    }
}

/// Whether the certificate has no alternative names at all.
fn lists_no_names(error: &Error) -> bool {
    matches!(
        error,
        Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
            if presented.is_empty()
    )
}

/// Takes one short DER element off `input`, and yields its contents.
fn element<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = match **input {
        [_, length @ ..=0x7f, ref rest @ ..] | [_, 0x81, length, ref rest @ ..] => (length, rest),
        _ => return None,
    };
    let contents;
    (contents, *input) = rest.split_at_checked(length.into())?;
    Some(contents)
}

/// Whether the subject's last common name is `host`, or `*.` and the domain that `host` is in.
fn subject_names(certificate: &CertificateDer<'_>, host: &str) -> bool {
    const COMMON_NAME: &[u8] = &[0x55, 4, 3];
    let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else { return false };
    let mut subject = parsed.subject();
    let names = std::iter::from_fn(|| element(&mut subject)).filter_map(|mut set| {
        let mut pair = element(&mut set)?;
        (element(&mut pair)? == COMMON_NAME).then(|| element(&mut pair))?
    });
    let is_address = host.parse::<std::net::IpAddr>().is_ok();
    let domain = host.split_once('.').map(|it| it.1).filter(|it| !is_address && it.contains('.'));
    names.last().is_some_and(|name| match name.strip_prefix(b"*.") {
        Some(name) => domain.is_some_and(|domain| name.eq_ignore_ascii_case(domain.as_bytes())),
        None => name.eq_ignore_ascii_case(host.as_bytes()),
    })
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(Trusted { roots, certificates }) = &self.trusted else {
            return Ok(ServerCertVerified::assertion());
        };
        let parsed = ParsedCertificate::try_from(certificate)?;
        let chain = |roots, between| {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                between,
                now,
                self.algorithms.all,
            )
        };
        let is_chosen = certificates.iter().any(|trusted| **trusted == **certificate);
        match chain(roots, intermediates) {
            Err(error) if is_chosen && concerns_only_the_issuer(&error) => {}
            other => other?,
        }
        if let Err(error) = verify_server_name(&parsed, host) {
            // webpki does not hold a subject to an issuer's name constraints, so there must be none.
            let free = roots.roots.iter().filter(|root| root.name_constraints.is_none());
            let free = RootCertStore { roots: free.cloned().collect() };
            let is_free = is_chosen || chain(&free, &[]).is_ok();
            if !(is_free && lists_no_names(&error) && subject_names(certificate, &host.to_str())) {
                return Err(error);
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trusted {
            Some(_) => verify_tls12_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trusted {
            Some(_) => verify_tls13_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
