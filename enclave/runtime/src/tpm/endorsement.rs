//! Finds the endorsement key (EK) that a certificate is for, wherever its maker left the two
//! (TCG EK Credential Profile, 2.2.1).

use std::ops::RangeInclusive;

use tss_esapi::abstraction::{AsymmetricAlgorithmSelection as Algorithm, DefaultKey, ek};
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::key_bits::RsaKeyBits;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::{EccPoint, Public};
use tss_esapi::traits::UnMarshall;
use tss_esapi::utils::TpmsContext;

use super::{Tpm, TpmError, create_primary};

/// Each with the index of its certificate, which those of its nonce and its template follow.
const KINDS: [(Algorithm, u32); 2] = [
    (Algorithm::Rsa(RsaKeyBits::Rsa2048), 0x01c0_0002),
    (Algorithm::Ecc(EccCurve::NistP256), 0x01c0_000a),
];
const INTERMEDIATES: RangeInclusive<u32> = 0x01c0_0100..=0x01c0_01ff;
const PERSISTENT: [u32; 2] = [0x8101_0001, 0x8101_0002];
/// The curve's name in DER.
const P256: &[u8] = b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";

#[derive(Clone)]
pub(super) struct Endorsement {
    /// In DER: the EK's certificate, and then any intermediates.
    pub certificates: Vec<u8>,
    pub key: Key,
}

#[derive(Clone)]
pub(super) enum Key {
    Persistent(KeyHandle),
    /// Making an RSA key can take a chip longer than a challenge lasts, so it is made once, before.
    Saved(TpmsContext),
}

fn holds(certificate: &[u8], part: &[u8]) -> bool {
    !part.is_empty() && certificate.windows(part.len()).any(|window| window == part)
}

/// The verifier reads the certificate. Here it is enough that the key's bytes are in it.
fn certifies(certificate: &[u8], public: &Public) -> bool {
    match public {
        Public::Rsa { unique, .. } => holds(certificate, unique.value()),
        Public::Ecc { unique, .. } => holds(certificate, unique.x().value()),
        _ => false,
    }
}

/// Some chips pad a certificate to the size of its index. Its length takes two bytes.
pub(super) fn first_certificate(bytes: &[u8]) -> &[u8] {
    let [0x30, 0x82, high, low, ..] = *bytes else { return bytes };
    bytes.get(..4 + usize::from(u16::from_be_bytes([high, low]))).unwrap_or(bytes)
}

impl Tpm {
    pub(super) fn find_endorsement(&mut self) -> Result<Endorsement, TpmError> {
        let (supplied, mut fault) = (self.supplied.clone(), TpmError::NoEkCertificate);
        let (given, given_above) = supplied.split_at(first_certificate(&supplied).len());
        for (algorithm, index) in KINDS {
            let certificate = match given {
                [] => self.read_nv(index)?.map(|stored| first_certificate(&stored).to_vec()),
                _ if holds(given, P256) == matches!(algorithm, Algorithm::Ecc(_)) => {
                    Some(given.to_vec())
                }
                _ => None,
            };
            let Some(mut certificates) = certificate else { continue };
            let Some(key) = self.key_of(&certificates, algorithm, index)? else {
                fault = TpmError::EkNotCertified;
                continue;
            };
            certificates.extend(given_above);
            for index in self.handles(INTERMEDIATES)? {
                certificates.extend(self.read_nv(index)?.unwrap_or_default());
            }
            return Ok(Endorsement { certificates, key });
        }
        Err(fault)
    }

    fn key_of(
        &mut self,
        certificate: &[u8],
        algorithm: Algorithm,
        index: u32,
    ) -> Result<Option<Key>, TpmError> {
        for handle in PERSISTENT {
            if let Some(key) = self.persistent_key(handle)?
                && certifies(certificate, &self.context.read_public(key)?.0)
            {
                return Ok(Some(Key::Persistent(key)));
            }
        }
        let template = self.template(algorithm, index)?;
        let key = create_primary(&mut self.context, Hierarchy::Endorsement, template)?;
        self.with_object(key, |tpm| {
            let is_it = certifies(certificate, &tpm.context.read_public(key)?.0);
            Ok(is_it.then(|| tpm.context.context_save(key.into())).transpose()?.map(Key::Saved))
        })
    }

    fn template(&mut self, algorithm: Algorithm, index: u32) -> Result<Public, TpmError> {
        let mut template = match self.read_nv(index + 2)? {
            Some(stored) => Public::unmarshall(&stored)?,
            None => ek::create_ek_public_from_default_template_2(algorithm, DefaultKey)?,
        };
        match (self.read_nv(index + 1)?, &mut template) {
            (Some(mut nonce), Public::Rsa { unique, .. }) => {
                nonce.resize(256, 0);
                *unique = nonce.try_into()?;
            }
            (Some(mut nonce), Public::Ecc { unique, .. }) => {
                nonce.resize(32, 0);
                *unique = EccPoint::new(nonce.try_into()?, vec![0; 32].try_into()?);
            }
            _ => {}
        }
        Ok(template)
    }
}
