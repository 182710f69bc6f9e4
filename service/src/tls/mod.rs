//! A deployment's certificates, and the server that presents them.

mod connection;
mod places;
pub mod server;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use time::{Duration, OffsetDateTime};
use zeroize::Zeroizing;

use crate::file::{self, FileError};

/// The name of the certificate that clients pin, in the directory given to [`generate`].
pub const CA_FILE: &str = "ca.pem";
const MAX_PEM: u64 = 4 << 20;
/// The longest that Apple's systems accept from a private authority.
const VALIDITY: Duration = Duration::days(825);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("a certificate needs at least one host name or IP address")]
    NoNames,
    #[error("`{0}` is not a host name or an IP address: leave out any scheme, port or brackets")]
    Name(String),
    #[error("cannot make a certificate: {0}")]
    Generate(#[from] rcgen::Error),
    #[error("{path} does not hold {expected} in PEM")]
    Pem { path: PathBuf, expected: &'static str },
    #[error("{key} cannot serve with the certificate {certificate}: {cause}")]
    Unusable { certificate: PathBuf, key: PathBuf, cause: rustls::Error },
}

/// A server's certificate chain and private key, in PEM.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl TlsFiles {
    /// Where [`generate`] puts them.
    pub fn in_directory(directory: impl AsRef<Path>) -> Self {
        let directory = directory.as_ref();
        Self { certificate: directory.join("server.pem"), key: directory.join("server.key") }
    }

    fn load(&self) -> Result<ServerConfig, TlsError> {
        let chain = read_certificates(&self.certificate)?;
        let key = Zeroizing::new(file::read_text(&self.key, MAX_PEM)?);
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| TlsError::Pem { path: self.key.clone(), expected: "a private key" })?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|cause| {
                let Self { certificate, key } = self.clone();
                TlsError::Unusable { certificate, key, cause }
            })?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(config)
    }
}

/// Writes `ca.pem`, `server.pem` and `server.key` for these host names and IP addresses, replacing
/// any that are there. The authority's key is thrown away, so it vouches for this one server.
pub fn generate(
    directory: impl AsRef<Path>,
    names: &[impl AsRef<str>],
) -> Result<TlsFiles, TlsError> {
    let names: Vec<String> = names.iter().map(|name| name.as_ref().to_owned()).collect();
    if names.is_empty() {
        return Err(TlsError::NoNames);
    }
    if let Some(name) = names.iter().find(|name| ServerName::try_from(name.as_str()).is_err()) {
        return Err(TlsError::Name(name.clone()));
    }

    // A name of its own lets a client hold the authorities of several deployments at once.
    let serial = u64::from_be_bytes(crate::random());
    let mut authority = parameters(&format!("gec authority {serial:016x}"), Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let mut server = parameters("gec server", names)?;
    server.is_ca = IsCa::ExplicitNoCa;
    server.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    server.use_authority_key_identifier_extension = true;

    let (authority_key, server_key) = (KeyPair::generate()?, KeyPair::generate()?);
    let root = authority.self_signed(&authority_key)?;
    let leaf = server.signed_by(&server_key, &Issuer::new(authority, authority_key))?;

    let directory = directory.as_ref();
    let files = TlsFiles::in_directory(directory);
    file::create_directory(directory)?;
    file::write_secret(&files.key, Zeroizing::new(server_key.serialize_pem()).as_bytes())?;
    file::write(&files.certificate, leaf.pem())?;
    file::write(directory.join(CA_FILE), root.pem())?;
    Ok(files)
}

fn parameters(common_name: &str, names: Vec<String>) -> Result<CertificateParams, TlsError> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for clients whose clocks are behind.
    parameters.not_before = OffsetDateTime::now_utc() - Duration::DAY;
    parameters.not_after = parameters.not_before + VALIDITY;
    Ok(parameters)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds without aws-lc")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let text = file::read_text(path, MAX_PEM)?;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
    certificates.ok_or_else(|| TlsError::Pem { path: path.to_owned(), expected: "a certificate" })
}
