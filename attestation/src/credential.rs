//! TPM2_MakeCredential in software (TPM 2.0 Library, part 1, "Credential Protection").
//!
//! Only the TPM that holds the EK can recover the secret, and it does so only while it also holds
//! an object with the AK's name. The EK is taken to follow one of the TCG's templates for RSA-2048
//! or P-256, which fix SHA-256 and AES-128 in CFB mode.

use aes::Aes128;
use cfb_mode::cipher::KeyIvInit;
use hmac::{Hmac, KeyInit, Mac};
use p256::elliptic_curve::point::AffineCoordinates;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rsa::Oaep;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::endorsement::{Key, VerifiedEndorsement};
use crate::key::AttestationKey;
use crate::x509::Certificate;

/// The size prefix of a TPM2B that holds 32 bytes.
const SIZE_32: [u8; 2] = [0, 32];
const IDENTITY: [u8; 9] = *b"IDENTITY\0";

/// The arguments of TPM2_ActivateCredential, each without its TPM2B size prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credential {
    pub id_object: Vec<u8>,
    pub encrypted_secret: Vec<u8>,
}

/// Carries no detail, so that nothing of the secret can reach a log or a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CredentialError {
    #[error("the credential could not be encrypted to the endorsement key")]
    Encryption,
}

impl CredentialError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Encryption => "CREDENTIAL_ENCRYPTION",
        }
    }
}

/// Wraps `secret` for the TPM that holds both keys.
///
/// `entropy` must be fresh random bytes, kept as private as the secret: it is enough to unwrap it.
pub fn make(
    endorsement: &VerifiedEndorsement,
    key: &AttestationKey,
    secret: &[u8; 32],
    entropy: &[u8; 32],
) -> Result<Credential, CredentialError> {
    wrap(&endorsement.key, key, secret, entropy)
}

/// As [`make`], for the first certificate of a chain that nobody has vouched for. The answer then
/// shows only that whoever holds its key also holds the AK.
pub fn make_for_unchecked(
    ek_certificates: &[u8],
    key: &AttestationKey,
    secret: &[u8; 32],
    entropy: &[u8; 32],
) -> Result<Credential, CredentialError> {
    let (leaf, _) = Certificate::read_chain(ek_certificates).map_err(failed)?;
    wrap(&Key::of(&leaf).map_err(failed)?, key, secret, entropy)
}

/// A seed, and what gives it to the EK's holder (part 1, annexes B.10 and C.6).
fn share(ek: &Key, entropy: &[u8; 32]) -> Result<(Zeroizing<[u8; 32]>, Vec<u8>), CredentialError> {
    let mut rng = ChaCha20Rng::from_seed(*entropy);
    let mut drawn = Zeroizing::new([0; 32]);
    rng.fill_bytes(drawn.as_mut());
    match ek {
        Key::Rsa(ek) => {
            let padding = Oaep::<Sha256>::new_with_label(IDENTITY);
            let encrypted = ek.encrypt(&mut rng, padding, &*drawn).map_err(failed)?;
            Ok((drawn, encrypted))
        }
        Key::P256(ek) => {
            let own = p256::SecretKey::from_slice(&*drawn).map_err(failed)?;
            let shared = p256::ecdh::diffie_hellman(own.to_nonzero_scalar(), ek.as_affine());
            let point = *own.public_key().as_affine();
            // KDFe, which for 256 bits is a single hash.
            let (counter, x, their_x) = (1u32.to_be_bytes(), point.x(), ek.as_affine().x());
            let parts = [&counter[..], shared.raw_secret_bytes(), &IDENTITY, &x, &their_x];
            let seed = parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize();
            Ok((Zeroizing::new(seed.into()), [&SIZE_32[..], &x, &SIZE_32, &point.y()].concat()))
        }
    }
}

fn wrap(
    ek: &Key,
    key: &AttestationKey,
    secret: &[u8; 32],
    entropy: &[u8; 32],
) -> Result<Credential, CredentialError> {
    let (seed, encrypted_secret) = share(ek, entropy)?;
    let storage_key = kdfa(&seed, b"STORAGE\0", key.name(), 128)?;
    let mut identity = [SIZE_32.as_slice(), secret].concat();
    cfb_mode::Encryptor::<Aes128>::new_from_slices(&storage_key, &[0; 16])
        .map_err(failed)?
        .encrypt(&mut identity);
    let mac = hmac(&kdfa(&seed, b"INTEGRITY\0", &[], 256)?, &[&identity, key.name()])?;

    Ok(Credential { id_object: [SIZE_32.as_slice(), &mac, &identity].concat(), encrypted_secret })
}

/// KDFa for at most 256 bits, which is a single HMAC.
fn kdfa(
    seed: &[u8; 32],
    label: &[u8],
    context: &[u8],
    bits: u32,
) -> Result<Zeroizing<Vec<u8>>, CredentialError> {
    let mut key = hmac(seed, &[&1u32.to_be_bytes(), label, context, &bits.to_be_bytes()])?;
    key.truncate(bits as usize / 8);
    Ok(key)
}

fn hmac(key: &[u8], parts: &[&[u8]]) -> Result<Zeroizing<Vec<u8>>, CredentialError> {
    let mac = Hmac::<Sha256>::new_from_slice(key).map_err(failed)?;
    let mac = parts.iter().fold(mac, |mac, part| mac.chain_update(part));
    Ok(Zeroizing::new(mac.finalize().into_bytes().to_vec()))
}

fn failed<E>(_: E) -> CredentialError {
    CredentialError::Encryption
}
