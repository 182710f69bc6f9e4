//! A server's certificate and key: making them, and loading them.

use std::path::{Path, PathBuf};

use gec_os::file;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName, UnixTime};
use rustls::{RootCertStore, ServerConfig};
use time::{Duration, OffsetDateTime};
use zeroize::Zeroizing;

use super::{CA_FILE, MAX_PEM, TlsError, provider, read_certificates};

/// The longest that Apple's systems accept from a private authority.
const VALIDITY: Duration = Duration::days(825);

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

    /// Fails unless a server can use them, and a client that pins `ca` believes it at each URL.
    pub fn check(&self, ca: &Path, urls: &[&str]) -> Result<(), TlsError> {
        self.load()?;
        let refused = |cause: &dyn std::fmt::Display| TlsError::NotBelieved {
            certificate: self.certificate.clone(),
            ca: ca.to_owned(),
            cause: cause.to_string(),
        };
        let (chain, mut roots) = (read_certificates(&self.certificate)?, RootCertStore::empty());
        roots.add_parsable_certificates(read_certificates(ca)?);
        let client = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        let client = client.map_err(|error| refused(&error))?;
        for url in urls {
            let url: axum::http::Uri = url.parse().map_err(|error| refused(&error))?;
            let name =
                ServerName::try_from(url.host().unwrap_or_default().trim_matches(['[', ']']));
            let name = name.map_err(|error| refused(&error))?;
            let believed =
                client.verify_server_cert(&chain[0], &chain[1..], &name, &[], UnixTime::now());
            believed.map_err(|error| refused(&error))?;
        }
        Ok(())
    }

    pub(super) fn load(&self) -> Result<ServerConfig, TlsError> {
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
    let serial = u64::from_be_bytes(gec_os::random());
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
