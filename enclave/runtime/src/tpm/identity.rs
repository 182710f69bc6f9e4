//! The endorsement key (EK), the attestation key (AK), and the proof that one TPM holds both.

use tss_esapi::constants::SessionType;
use tss_esapi::handles::{AuthHandle, KeyHandle};
use tss_esapi::interface_types::algorithm::{HashingAlgorithm, PublicAlgorithm};
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::{
    Digest, EccPoint, EccScheme, EncryptedSecret, HashScheme, IdObject, Nonce, Public,
    PublicBuilder, PublicEccParametersBuilder,
};
use tss_esapi::traits::Marshall;

use super::endorsement::{Endorsement, Key};
use super::{Identity, PASSWORD, Tpm, TpmError, create_primary, restricted_key};

impl Tpm {
    pub fn identity(&mut self) -> Result<Identity, TpmError> {
        let (ak, ek_certificate) = (self.ak()?, self.endorsement()?.certificates);
        Ok(Identity { ek_certificate, ak_public: self.context.read_public(ak)?.0.marshall()? })
    }

    pub(super) fn ak(&mut self) -> Result<KeyHandle, TpmError> {
        let ak = match (self.ak, self.cloud.clone()) {
            (Some(ak), _) => ak,
            (None, Some(cloud)) => self.key_of_cloud(&cloud)?,
            (None, None) => {
                create_primary(&mut self.context, Hierarchy::Endorsement, ak_template()?)?
            }
        };
        Ok(*self.ak.insert(ak))
    }

    fn endorsement(&mut self) -> Result<Endorsement, TpmError> {
        let found = self.endorsement.take().map_or_else(|| self.find_endorsement(), Ok)?;
        Ok(self.endorsement.insert(found).clone())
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
        match self.endorsement()?.key {
            Key::Persistent(ek) => self.activate_with(ek, id_object, secret),
            Key::Saved(saved) => {
                let ek = self.context.context_load(saved)?.into();
                self.with_object(ek, |tpm| tpm.activate_with(ek, id_object, secret))
            }
        }
    }

    fn activate_with(
        &mut self,
        ek: KeyHandle,
        id_object: IdObject,
        secret: EncryptedSecret,
    ) -> Result<Vec<u8>, TpmError> {
        let ak = self.ak()?;
        let needs_no_policy = self.context.read_public(ek)?.0.object_attributes().user_with_auth();
        self.with_session(SessionType::Policy, None, |context, session| {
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
            let for_ek = if needs_no_policy { PASSWORD } else { Some(session) };
            context
                .execute_with_sessions((PASSWORD, for_ek, None), |context| {
                    context.activate_credential(ak, ek, id_object, secret)
                })
                .map(|credential| credential.to_vec())
                .map_err(TpmError::Credential)
        })
    }
}

/// Restricted, so that it signs only structures that the TPM itself produced.
fn ak_template() -> tss_esapi::Result<Public> {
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
