//! The endorsement key (EK), the attestation key (AK), and the proof that one TPM holds both.

use tss_esapi::abstraction::{AsymmetricAlgorithmSelection, DefaultKey, ek};
use tss_esapi::constants::SessionType;
use tss_esapi::handles::AuthHandle;
use tss_esapi::interface_types::algorithm::{HashingAlgorithm, PublicAlgorithm};
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::key_bits::RsaKeyBits;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::{
    Digest, EccPoint, EccScheme, EncryptedSecret, HashScheme, IdObject, Nonce, Public,
    PublicBuilder, PublicEccParametersBuilder,
};
use tss_esapi::traits::Marshall;

use super::{Identity, PASSWORD, Tpm, TpmError, create_primary, restricted_key};

const EK_ALGORITHM: AsymmetricAlgorithmSelection =
    AsymmetricAlgorithmSelection::Rsa(RsaKeyBits::Rsa2048);

impl Tpm {
    pub fn identity(&mut self) -> Result<Identity, TpmError> {
        let mut ek_certificate = ek::retrieve_ek_pubcert(&mut self.context, EK_ALGORITHM)
            .map_err(TpmError::EkCertificate)?;
        // Some chips pad the certificate to the size of its NV index. A certificate for an RSA-2048
        // key is a SEQUENCE whose length takes two bytes.
        if let [0x30, 0x82, high, low, ..] = ek_certificate[..] {
            ek_certificate.truncate(4 + usize::from(u16::from_be_bytes([high, low])));
        }
        let (ak_public, _, _) = self.context.read_public(self.ak)?;
        Ok(Identity { ek_certificate, ak_public: ak_public.marshall()? })
    }

    /// Recovers a credential that was encrypted to the EK for the AK's name. The arguments are the
    /// contents of a `TPM2B_ID_OBJECT` and a `TPM2B_ENCRYPTED_SECRET`, without their sizes.
    pub fn activate(
        &mut self,
        id_object: &[u8],
        encrypted_secret: &[u8],
    ) -> Result<Vec<u8>, TpmError> {
        let id_object = IdObject::try_from(id_object).map_err(TpmError::Credential)?;
        let secret = EncryptedSecret::try_from(encrypted_secret).map_err(TpmError::Credential)?;
        let template = ek::create_ek_public_from_default_template_2(EK_ALGORITHM, DefaultKey)?;
        let ek = create_primary(&mut self.context, Hierarchy::Endorsement, template)?;
        let ak = self.ak;
        self.with_object(ek, |tpm| {
            tpm.with_session(SessionType::Policy, None, |context, session| {
                // The default EK's policy is knowledge of the endorsement hierarchy's password.
                context.execute_with_session(PASSWORD, |context| {
                    context.policy_secret(
                        session.try_into()?,
                        AuthHandle::Endorsement,
                        Nonce::default(),
                        Digest::default(),
                        Nonce::default(),
                        None,
                    )
                })?;
                context
                    .execute_with_sessions((PASSWORD, Some(session), None), |context| {
                        context.activate_credential(ak, ek, id_object, secret)
                    })
                    .map(|credential| credential.to_vec())
                    .map_err(TpmError::Credential)
            })
        })
    }
}

/// Restricted, so that it signs only structures that the TPM itself produced.
pub(super) fn ak_template() -> tss_esapi::Result<Public> {
    let scheme = EccScheme::EcDsa(HashScheme::new(HashingAlgorithm::Sha256));
    let parameters =
        PublicEccParametersBuilder::new_unrestricted_signing_key(scheme, EccCurve::NistP256)
            .with_restricted(true);
    PublicBuilder::new()
        .with_public_algorithm(PublicAlgorithm::Ecc)
        .with_name_hashing_algorithm(HashingAlgorithm::Sha256)
        .with_object_attributes(restricted_key().with_sign_encrypt(true).build()?)
        .with_ecc_parameters(parameters.build()?)
        .with_ecc_unique_identifier(EccPoint::default())
        .build()
}
