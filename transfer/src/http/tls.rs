//! TLS under ureq. Its own takes no [`Verifier`].

use std::io::{self, Read, Write};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};

use super::trust::{Verifier, certificates_in};
use super::{Options, Settings};

/// It has no configuration if it is only for plain HTTP.
#[derive(Debug, Default)]
pub(super) struct TlsConnector(Option<Arc<ClientConfig>>);

impl TlsConnector {
    pub fn new(settings: &Settings, options: &Options) -> Result<Self, String> {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is small to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let verifier =
            Verifier::new(settings, options, provider.signature_verification_algorithms)?;
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let Some(certificate) = &options.client_certificate else {
            return Ok(Self(Some(Arc::new(builder.with_no_client_auth()))));
        };
        let file = options.client_key.as_ref().unwrap_or(certificate);
        let bad = |why: String| format!("using the client's key in '{}': {why}", file.display());
        let key = PrivateKeyDer::from_pem_file(file).map_err(|error| bad(error.to_string()))?;
        let config = builder.with_client_auth_cert(certificates_in(certificate)?, key);
        Ok(Self(Some(Arc::new(config.map_err(|error| bad(error.to_string()))?))))
    }
}

impl Connector<Box<dyn Transport>> for TlsConnector {
    type Out = Box<dyn Transport>;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        plain: Option<Self::Out>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        if !details.needs_tls() {
            return Ok(plain);
        }
        let (Some(plain), Some(config)) = (plain, &self.0) else {
            return Err(ureq::Error::ConnectionFailed);
        };
        let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
        let host = details.uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(|it| invalid(it.to_string()))?;
        let mut connection =
            ClientConnection::new(config.clone(), name).map_err(|it| invalid(it.to_string()))?;
        let mut socket = TransportAdapter::new(plain, details.current_time.clone());
        socket.set_timeout(details.timeout);
        connection.complete_io(&mut socket)?;
        let sizes = details.config;
        Ok(Some(Box::new(TlsTransport {
            buffers: LazyBuffers::new(sizes.input_buffer_size(), sizes.output_buffer_size()),
            stream: StreamOwned::new(connection, socket),
        })))
    }
}

struct TlsTransport {
    buffers: LazyBuffers,
    stream: StreamOwned<ClientConnection, TransportAdapter>,
}

impl Transport for TlsTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        self.stream.sock.set_timeout(timeout);
        let output = &self.buffers.output()[..amount];
        let written = self.stream.write_all(output).and_then(|()| self.stream.flush());
        if written.is_err() {
            // rustls would try to send this again before it read the server's answer.
            while self.stream.conn.wants_write() {
                self.stream.conn.write_tls(&mut io::sink())?;
            }
        }
        Ok(written?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.stream.sock.set_timeout(timeout);
        let count = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(count);
        Ok(count > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl std::fmt::Debug for TlsTransport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TlsTransport")
    }
}
