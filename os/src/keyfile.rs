//! Keys on disk, in the forms that OpenSSL and JOSE libraries read.

use std::path::{Path, PathBuf};

use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePrivateKey, EncodePrivateKey, KeypairBytes};
use gec_records::buffer::collect;
use gec_records::json::Json;
use gec_records::key::{PublicKey, Signer};
use zeroize::Zeroizing;

use crate::file::{self, FileError};

const MAX_KEY_FILE: u64 = 64 * 1024;
const PUBLIC_LABEL: &str = "PUBLIC KEY";

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{path} is not an unencrypted Ed25519 private key in PKCS#8 PEM: {reason}")]
    Private { path: PathBuf, reason: String },
    #[error("{path}: {cause}")]
    Public { path: PathBuf, cause: PublicKeyError },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PublicKeyError {
    #[error("this is not a public key: give a SubjectPublicKeyInfo in PEM or DER, or a JWK")]
    Form,
    #[error("this PEM block is a {0}: give the PUBLIC KEY")]
    Label(String),
    #[error("the key must be Ed25519, or an uncompressed P-256 or P-384 point")]
    Algorithm,
    #[error("the JWK is not usable: {0}")]
    Jwk(String),
}

/// Generates a key and stores it where only its owner can read it. It never replaces a file.
pub fn create(path: impl AsRef<Path>) -> Result<Signer, KeyError> {
    let path = path.as_ref();
    let seed = Zeroizing::new(crate::random::<32>());
    // Without the public half this is PKCS#8 version 1, the only one that OpenSSL 3.0 reads.
    let pair = KeypairBytes { secret_key: *seed, public_key: None };
    let pem = pair.to_pkcs8_pem(LineEnding::LF).map_err(|error| not_private(path, error))?;
    file::create_secret(path, pem.as_bytes())?;
    Ok(Signer::from_seed(&seed))
}

pub fn load(path: impl AsRef<Path>) -> Result<Signer, KeyError> {
    let path = path.as_ref();
    let pem = Zeroizing::new(file::read_text(path, MAX_KEY_FILE)?);
    let key = SigningKey::from_pkcs8_pem(pem.trim()).map_err(|error| not_private(path, error))?;
    Ok(Signer::from_seed(key.as_bytes()))
}

fn not_private(path: &Path, error: ed25519_dalek::pkcs8::Error) -> KeyError {
    KeyError::Private { path: path.to_owned(), reason: error.to_string() }
}

/// The key as a SubjectPublicKeyInfo in PEM.
pub fn public_pem(key: &PublicKey) -> String {
    let block = pem::Pem::new(PUBLIC_LABEL, collect(|out| key.write_spki(out)));
    pem::encode_config(&block, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
}

/// Reads a SubjectPublicKeyInfo in DER or PEM, or a JWK.
pub fn parse_public(input: impl AsRef<[u8]>) -> Result<PublicKey, PublicKeyError> {
    if let Some(key) = PublicKey::from_spki(input.as_ref()) {
        return Ok(key);
    }
    let text = file::decode_text(input.as_ref()).ok_or(PublicKeyError::Form)?;
    if text.trim_start().starts_with('{') {
        let mut canonical = Vec::new();
        let json = Json::parse(text.as_bytes(), &mut canonical)
            .map_err(|error| PublicKeyError::Jwk(error.to_string()))?;
        return json.decode().map_err(|error| PublicKeyError::Jwk(error.to_string()));
    }
    let block = pem::parse(text).map_err(|_| PublicKeyError::Form)?;
    if block.tag() != PUBLIC_LABEL {
        return Err(PublicKeyError::Label(block.tag().to_owned()));
    }
    PublicKey::from_spki(block.contents()).ok_or(PublicKeyError::Algorithm)
}

/// [`parse_public`] on the content of a file.
pub fn load_public(path: impl AsRef<Path>) -> Result<PublicKey, KeyError> {
    let path = path.as_ref();
    parse_public(file::read(path, MAX_KEY_FILE)?)
        .map_err(|cause| KeyError::Public { path: path.to_owned(), cause })
}
