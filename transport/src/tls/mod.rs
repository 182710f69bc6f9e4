//! The certificates that a client pins, and those that a server presents.

#[cfg(feature = "server")]
mod connection;
#[cfg(feature = "server")]
mod identity;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "server")]
mod slots;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use gec_os::file::{self, FileError};
#[cfg(feature = "server")]
pub use identity::{TlsFiles, generate};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// The name of the certificate that clients pin, in a server's TLS directory.
pub const CA_FILE: &str = "ca.pem";
const MAX_PEM: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("a certificate needs at least one host name or IP address")]
    NoNames,
    #[error("`{0}` is not a host name or an IP address: leave out any scheme, port or brackets")]
    Name(String),
    #[cfg(feature = "server")]
    #[error("cannot make a certificate: {0}")]
    Generate(#[from] rcgen::Error),
    #[error("{path} does not hold {expected} in PEM")]
    Pem { path: PathBuf, expected: &'static str },
    #[error("{key} cannot serve with the certificate {certificate}: {cause}")]
    Unusable { certificate: PathBuf, key: PathBuf, cause: rustls::Error },
    #[error("a client that trusts {ca} would not believe {certificate}: {cause}")]
    NotBelieved { certificate: PathBuf, ca: PathBuf, cause: String },
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds without aws-lc")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let text = file::read_text(path, MAX_PEM)?;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
    certificates.ok_or_else(|| TlsError::Pem { path: path.to_owned(), expected: "a certificate" })
}
