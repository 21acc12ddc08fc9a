//! Which servers' certificates are accepted.
//!
//! rustls keeps to the rules of the public web. People who run their own servers have habits that
//! curl allows beyond those: they trust the server's certificate itself, they name the host only in
//! its subject, and they issue certificates of version 1.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::x509::{Version1, subject_names};
use super::{Options, Settings};
use nix_exec_base::settings::variable;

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
        let is_chosen = certificates.iter().any(|trusted| **trusted == **certificate);
        // Nobody holds a subject to an issuer's name constraints, so it counts only if there are none.
        let free_roots = || roots.roots.iter().filter(|root| root.name_constraints.is_none());
        if let Some(old) = Version1::parse(certificate) {
            old.check_dates(now)?;
            if !is_chosen && !free_roots().any(|root| old.is_issued_by(root, self.algorithms.all)) {
                return Err(CertificateError::UnknownIssuer.into());
            }
            if !subject_names(old.subject, &host.to_str()) {
                return Err(CertificateError::NotValidForName.into());
            }
            return Ok(ServerCertVerified::assertion());
        }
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
        match chain(roots, intermediates) {
            Err(error) if is_chosen && concerns_only_the_issuer(&error) => {}
            other => other?,
        }
        if let Err(error) = verify_server_name(&parsed, host) {
            let free = RootCertStore { roots: free_roots().cloned().collect() };
            let is_free = is_chosen || chain(&free, &[]).is_ok();
            let is_named = webpki::EndEntityCert::try_from(certificate)
                .is_ok_and(|it| subject_names(it.subject(), &host.to_str()));
            if !(is_free && lists_no_names(&error) && is_named) {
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
        let mut schemes = self.algorithms.mapping.iter();
        let fitting = schemes.find(|it| it.0 == signature.scheme).map_or(&[][..], |it| it.1);
        match Version1::parse(certificate) {
            None => verify_tls12_signature(message, certificate, signature, &self.algorithms),
            Some(old) if old.has_signed(fitting, message, signature.signature()) => {
                Ok(HandshakeSignatureValid::assertion())
            }
            Some(_) => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match Version1::parse(certificate).map(|old| old.public_key().into()) {
            None => verify_tls13_signature(message, certificate, signature, &self.algorithms),
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
            }
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
