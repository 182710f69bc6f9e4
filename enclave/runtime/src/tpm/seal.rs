//! Secrets that only this TPM, after this same boot sequence, gives back.

use std::collections::BTreeMap;

use sha2::{Digest as _, Sha256};
use tss_esapi::attributes::SessionAttributesBuilder;
use tss_esapi::constants::{SessionType, Tss2ResponseCodeKind};
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::algorithm::{HashingAlgorithm, PublicAlgorithm};
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::{
    Digest, EccPoint, KeyedHashScheme, Private, Public, PublicBuilder, PublicEccParametersBuilder,
    PublicKeyedHashParameters, SensitiveData, SymmetricDefinitionObject,
};
use tss_esapi::traits::{Marshall, UnMarshall};
use zeroize::Zeroizing;

use super::{
    ATTEMPTS, PASSWORD, Tpm, TpmError, WRONG_VALUE, bound_to_tpm, create_primary, restricted_key,
    sha256_selection,
};

/// The PCRs that measure code: the firmware, option ROMs, the kernel, and the command line with
/// the initramfs. The others hold configuration, which changes with the size of the machine.
pub const SEALED_PCRS: [u8; 4] = [0, 2, 4, 9];

/// The most that every TPM can seal.
pub const MAX_SECRET_LEN: usize = 128;

const VERSION: u8 = 1;

impl Tpm {
    /// Seals `secret` to the current values of [`SEALED_PCRS`].
    pub fn seal(&mut self, secret: &[u8]) -> Result<Vec<u8>, TpmError> {
        let values = self.read_pcrs(&SEALED_PCRS)?;
        self.seal_to(secret, &SEALED_PCRS.into_iter().zip(values).collect())
    }

    /// Seals `secret` for a boot that reaches `pcrs`, which must include [`SEALED_PCRS`].
    ///
    /// Whoever can talk to the TPM can do this, so that a secret unseals says nothing of who
    /// chose it.
    pub fn seal_to(
        &mut self,
        secret: &[u8],
        pcrs: &BTreeMap<u8, [u8; 32]>,
    ) -> Result<Vec<u8>, TpmError> {
        if !(1..=MAX_SECRET_LEN).contains(&secret.len()) {
            return Err(TpmError::SecretLength(secret.len()));
        }
        let template = sealed_public(self.pcr_policy(pcrs)?, Digest::default())?;
        let secret = SensitiveData::try_from(secret)?;
        let created = self.with_storage_key(|tpm, parent| {
            tpm.with_session(SessionType::Hmac, Some(parent), |context, session| {
                let (attributes, mask) = lasting_session().with_decrypt(true).build();
                context.tr_sess_set_attributes(session, attributes, mask)?;
                Ok(context.execute_with_session(Some(session), |context| {
                    context.create(parent, template, None, Some(secret), None, None)
                })?)
            })
        })?;
        Sealed { public: created.out_public, private: created.out_private }.encode()
    }

    /// Fails with [`TpmError::SealedElsewhere`] if the measurements or the TPM differ.
    pub fn unseal(&mut self, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, TpmError> {
        let Sealed { public, private } = Sealed::decode(sealed).ok_or(TpmError::MalformedSealed)?;
        let outcome = self.with_storage_key(|tpm, parent| {
            let object = tpm
                .context
                .execute_with_session(PASSWORD, |context| context.load(parent, private, public))?;
            tpm.with_object(object, |tpm| tpm.release(object, parent))
        });
        outcome.map_err(|error| match response_code(&error) {
            Some(Tss2ResponseCodeKind::Integrity | Tss2ResponseCodeKind::PolicyFail) => {
                TpmError::SealedElsewhere
            }
            Some(Tss2ResponseCodeKind::Size | Tss2ResponseCodeKind::Insufficient) => {
                TpmError::MalformedSealed
            }
            _ => error,
        })
    }

    fn release(
        &mut self,
        object: KeyHandle,
        salt_key: KeyHandle,
    ) -> Result<Zeroizing<Vec<u8>>, TpmError> {
        for _ in 0..ATTEMPTS {
            let outcome =
                self.with_session(SessionType::Policy, Some(salt_key), |context, session| {
                    // An empty digest stands for the PCRs' current values.
                    let selection = sha256_selection(&SEALED_PCRS)?;
                    context.policy_pcr(session.try_into()?, Digest::default(), selection)?;
                    let (attributes, mask) = lasting_session().with_encrypt(true).build();
                    context.tr_sess_set_attributes(session, attributes, mask)?;
                    let secret = context.execute_with_session(Some(session), |context| {
                        context.unseal(object.into())
                    })?;
                    Ok(Zeroizing::new(secret.to_vec()))
                });
            // Extending any PCR, even one outside the policy, voids the session.
            match outcome {
                Err(error) if response_code(&error) == Some(Tss2ResponseCodeKind::PcrChanged) => {}
                outcome => return outcome,
            }
        }
        Err(TpmError::PcrsUnstable)
    }

    fn pcr_policy(&mut self, pcrs: &BTreeMap<u8, [u8; 32]>) -> Result<Digest, TpmError> {
        let mut values = Sha256::new();
        for index in SEALED_PCRS {
            values.update(pcrs.get(&index).ok_or(TpmError::MissingPcr(index))?);
        }
        let values = Digest::try_from(values.finalize().as_slice())?;
        self.with_session(SessionType::Trial, None, |context, session| {
            context.policy_pcr(session.try_into()?, values, sha256_selection(&SEALED_PCRS)?)?;
            Ok(context.policy_get_digest(session.try_into()?)?)
        })
    }

    fn with_storage_key<T>(
        &mut self,
        work: impl FnOnce(&mut Self, KeyHandle) -> Result<T, TpmError>,
    ) -> Result<T, TpmError> {
        let key = create_primary(&mut self.context, Hierarchy::Owner, storage_template()?)?;
        self.with_object(key, |tpm| work(tpm, key))
    }
}

/// Stored as the version, then a `TPM2B_PUBLIC`, then the contents of a `TPM2B_PRIVATE`.
struct Sealed {
    public: Public,
    private: Private,
}

impl Sealed {
    fn encode(&self) -> Result<Vec<u8>, TpmError> {
        let public = self.public.marshall()?;
        let length = u16::try_from(public.len()).map_err(|_| WRONG_VALUE)?;
        Ok([&[VERSION][..], &length.to_be_bytes(), &public, self.private.value()].concat())
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let [VERSION, high, low, rest @ ..] = bytes else { return None };
        let (public, private) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?;
        // The host supplies these bytes. Only the one shape that `seal_to` makes goes to the TPM.
        let parsed = Public::unmarshall(public).ok()?;
        let Public::KeyedHash { auth_policy, unique, .. } = &parsed else { return None };
        let expected = sealed_public(auth_policy.clone(), unique.clone()).ok()?.marshall().ok()?;
        (expected == public).then_some(Self { public: parsed, private: private.try_into().ok()? })
    }
}

/// Without `userWithAuth`, the policy is the only way to the secret.
fn sealed_public(policy: Digest, unique: Digest) -> tss_esapi::Result<Public> {
    PublicBuilder::new()
        .with_public_algorithm(PublicAlgorithm::KeyedHash)
        .with_name_hashing_algorithm(HashingAlgorithm::Sha256)
        .with_object_attributes(bound_to_tpm().with_admin_with_policy(true).build()?)
        .with_auth_policy(policy)
        .with_keyed_hash_parameters(PublicKeyedHashParameters::new(KeyedHashScheme::Null))
        .with_keyed_hash_unique_identifier(unique)
        .build()
}

fn storage_template() -> tss_esapi::Result<Public> {
    let parameters = PublicEccParametersBuilder::new_restricted_decryption_key(
        SymmetricDefinitionObject::AES_128_CFB,
        EccCurve::NistP256,
    );
    PublicBuilder::new()
        .with_public_algorithm(PublicAlgorithm::Ecc)
        .with_name_hashing_algorithm(HashingAlgorithm::Sha256)
        .with_object_attributes(restricted_key().with_decrypt(true).build()?)
        .with_ecc_parameters(parameters.build()?)
        .with_ecc_unique_identifier(EccPoint::default())
        .build()
}

/// The session outlives its command, so that success and failure leave the same thing to flush.
fn lasting_session() -> SessionAttributesBuilder {
    SessionAttributesBuilder::new().with_continue_session(true)
}

fn response_code(error: &TpmError) -> Option<Tss2ResponseCodeKind> {
    match error {
        TpmError::Command(tss_esapi::Error::Tss2Error(code)) => code.kind(),
        _ => None,
    }
}
