//! The settings that an HTTP client is made with.

use std::path::PathBuf;
use std::time::Duration;

use super::{Result, Settings};

/// What `nix.conf` says about downloads.
#[derive(Clone, Debug)]
pub struct Http {
    /// `ssl-cert-file`. Without it: `$NIX_SSL_CERT_FILE`, `$SSL_CERT_FILE`, the system's bundle,
    /// and last Mozilla's roots, which are built in.
    pub ca_file: Option<PathBuf>,
    /// `netrc-file`. A missing file counts as empty.
    pub netrc_file: Option<PathBuf>,
    /// `connect-timeout`.
    pub connect_timeout: Duration,
    /// `stalled-download-timeout`: the longest wait for the next byte.
    pub stall_timeout: Duration,
    /// `download-attempts`.
    pub attempts: u32,
    /// The wait before the second attempt. It doubles each time.
    pub retry_delay: Duration,
    /// Whether to check certificates. Turn it off only when the content's hash is known.
    pub verify_tls: bool,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            ca_file: None,
            netrc_file: None,
            connect_timeout: Duration::from_secs(30),
            stall_timeout: Duration::from_secs(300),
            attempts: 5,
            retry_delay: Duration::from_millis(250),
            verify_tls: true,
        }
    }
}

impl Settings {
    /// What they say about downloads.
    pub fn http(&self) -> Result<Http> {
        let default = Http::default();
        Ok(Http {
            ca_file: self.ssl_cert_file(),
            netrc_file: self.netrc_file(),
            connect_timeout: self.connect_timeout()?.unwrap_or(default.connect_timeout),
            stall_timeout: self.stalled_download_timeout()?.unwrap_or(default.stall_timeout),
            attempts: self.download_attempts()?.try_into().unwrap_or(u32::MAX),
            ..default
        })
    }
}
