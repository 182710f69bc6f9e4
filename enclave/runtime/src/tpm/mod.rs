//! The guest's TPM: its identity, the boot counter, sealing and quotes.
//!
//! No object here has a secret authorization value, so each is exempt from dictionary-attack
//! protection (`noDA`). Otherwise every hard kill would count as a wrong guess, and a few would
//! lock the TPM out.

mod attester;
mod cloud;
mod counter;
mod endorsement;
mod identity;
mod nv;
mod quote;
mod seal;

use std::str::FromStr;
use std::{fs, io};

use tss_esapi::attributes::ObjectAttributesBuilder;
use tss_esapi::constants::{SessionType, Tss2ResponseCodeKind};
use tss_esapi::handles::{KeyHandle, ObjectHandle, SessionHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{PcrSelectionList, PcrSlot, Public, SymmetricDefinition};
use tss_esapi::{Context, TctiNameConf, WrapperErrorKind};

pub use counter::BOOT_COUNTER_INDEX;
pub use quote::{QUOTED_PCRS, Quote};
pub use seal::{MAX_SECRET_LEN, SEALED_PCRS};

use self::cloud::Cloud;
use self::endorsement::Endorsement;
pub use crate::attester::{Equipment, Identity};

const DEVICE: &str = "device:/dev/tpmrm0";
const EVENT_LOG: &str = "/sys/kernel/security/tpm0/binary_bios_measurements";
const PASSWORD: Option<AuthSession> = Some(AuthSession::Password);

/// How often an operation is tried when a PCR is extended in the middle of it.
const ATTEMPTS: usize = 5;

#[derive(Debug, thiserror::Error)]
pub enum TpmError {
    #[error("cannot open the TPM at {tcti}: {source}")]
    Open { tcti: String, source: tss_esapi::Error },
    #[error("cannot read the firmware's event log; boot through UEFI firmware with a TPM 2.0: {0}")]
    EventLog(io::Error),
    #[error("cannot read NV index {index:#010x}: {source}")]
    Nv { index: u32, source: tss_esapi::Error },
    #[error(
        "the TPM holds no certificate for an RSA-2048 or P-256 EK; get it from the maker, and name \
         it in `ek_certificates`"
    )]
    NoEkCertificate,
    #[error("the EK certificate is for no key that this TPM holds or makes from its template")]
    EkNotCertified,
    #[error("the TPM has no key at {0:#010x}")]
    NoKey(u32),
    #[error("the TPM's {0} hierarchy has a password; name a file with it in `{0}_password_file`")]
    Password(&'static str),
    #[error("NV index {BOOT_COUNTER_INDEX:#010x} holds something other than the boot counter")]
    NotACounter,
    #[error("a sealed secret has 1 to {MAX_SECRET_LEN} bytes, not {0}")]
    SecretLength(usize),
    #[error("the sealed secret is malformed, or of an unknown version")]
    MalformedSealed,
    /// A TPM cannot tell another's secret from one of its own that has been altered.
    #[error("the secret was sealed to other measurements or by another TPM")]
    SealedElsewhere,
    #[error("the credential was not made for this TPM's EK and AK: {0}")]
    Credential(tss_esapi::Error),
    #[error("there is no SHA-256 value for PCR {0}")]
    MissingPcr(u8),
    #[error("the PCRs changed during each of {ATTEMPTS} attempts")]
    PcrsUnstable,
    #[error("a TPM command failed: {0}")]
    Command(#[from] tss_esapi::Error),
}

/// An open TPM. Between calls it holds the attestation key and no other object or session.
pub struct Tpm {
    context: Context,
    event_log: Vec<u8>,
    /// How many PCRs a quote covers, from 0.
    quoted: u8,
    cloud: Option<Cloud>,
    /// The certificates that the host gave.
    supplied: Vec<u8>,
    /// These two wait for any passwords.
    ak: Option<KeyHandle>,
    endorsement: Option<Endorsement>,
}

impl Tpm {
    /// Opens the guest's TPM. Call [`crate::guest::boot`] first.
    pub fn open() -> Result<Self, TpmError> {
        let tpm = Self::open_on(DEVICE, Vec::new())?;
        match (fs::read(EVENT_LOG), &tpm.cloud) {
            (Ok(event_log), _) => Ok(Self { event_log, ..tpm }),
            // Its firmware may hand on none.
            (Err(_), Some(Cloud::Azure(_))) => Ok(tpm),
            (Err(error), _) => Err(TpmError::EventLog(error)),
        }
    }

    /// Opens the TPM behind a TCTI such as `swtpm:host=127.0.0.1,port=2321`. Its quotes carry
    /// `event_log`.
    pub fn open_on(tcti: &str, event_log: Vec<u8>) -> Result<Self, TpmError> {
        let context = TctiNameConf::from_str(tcti)
            .and_then(Context::new)
            .map_err(|source| TpmError::Open { tcti: tcti.to_owned(), source })?;
        let (quoted, supplied) = (QUOTED_PCRS.len() as u8, Vec::new());
        let mut tpm =
            Self { context, event_log, quoted, cloud: None, supplied, ak: None, endorsement: None };
        tpm.cloud = tpm.find_cloud()?;
        Ok(tpm)
    }

    /// Its quotes then cover PCRs 11 to 13 as well, where a UKI's stub measures.
    pub fn for_appliance(self) -> Self {
        Self { quoted: 14, ..self }
    }

    pub fn equip(&mut self, equipment: Equipment<'_>) -> Result<(), TpmError> {
        let Equipment { owner_password, endorsement_password, ek_certificates } = equipment;
        self.context.tr_set_auth(ObjectHandle::Owner, owner_password.try_into()?)?;
        self.context.tr_set_auth(ObjectHandle::Endorsement, endorsement_password.try_into()?)?;
        self.supplied = ek_certificates.to_vec();
        Ok(())
    }

    /// Runs `work` with a loaded object, which is flushed whatever the outcome.
    fn with_object<T>(
        &mut self,
        object: KeyHandle,
        work: impl FnOnce(&mut Self) -> Result<T, TpmError>,
    ) -> Result<T, TpmError> {
        let outcome = work(self);
        let flushed = self.context.flush_context(object.into());
        outcome.and_then(|value| Ok(flushed.map(|()| value)?))
    }

    /// Runs `work` with a new session, which is flushed whatever the outcome.
    fn with_session<T>(
        &mut self,
        kind: SessionType,
        salt_key: Option<KeyHandle>,
        work: impl FnOnce(&mut Context, AuthSession) -> Result<T, TpmError>,
    ) -> Result<T, TpmError> {
        let cipher = SymmetricDefinition::AES_128_CFB;
        let session = self
            .context
            .start_auth_session(salt_key, None, None, kind, cipher, HashingAlgorithm::Sha256)?
            .ok_or(WRONG_VALUE)?;
        let outcome = work(&mut self.context, session);
        let flushed = self.context.flush_context(SessionHandle::from(session).into());
        outcome.and_then(|value| Ok(flushed.map(|()| value)?))
    }
}

const WRONG_VALUE: tss_esapi::Error =
    tss_esapi::Error::WrapperError(WrapperErrorKind::WrongValueFromTpm);

/// A primary key follows from the hierarchy's seed and the template, so it is the same every boot.
fn create_primary(
    context: &mut Context,
    hierarchy: Hierarchy,
    template: Public,
) -> Result<KeyHandle, TpmError> {
    let created = context.execute_with_session(PASSWORD, |context| {
        context.create_primary(hierarchy, template, None, None, None, None)
    });
    created.map(|created| created.key_handle).map_err(under(hierarchy))
}

/// Explains the failure of a command that needed this hierarchy's password.
fn under(hierarchy: Hierarchy) -> impl Fn(tss_esapi::Error) -> TpmError {
    let name = if hierarchy == Hierarchy::Owner { "owner" } else { "endorsement" };
    move |error| match error {
        tss_esapi::Error::Tss2Error(code) if code.kind() == Some(Tss2ResponseCodeKind::BadAuth) => {
            TpmError::Password(name)
        }
        error => error.into(),
    }
}

/// The attributes of an object that cannot leave this TPM.
fn bound_to_tpm() -> ObjectAttributesBuilder {
    ObjectAttributesBuilder::new().with_fixed_tpm(true).with_fixed_parent(true).with_no_da(true)
}

fn restricted_key() -> ObjectAttributesBuilder {
    bound_to_tpm().with_sensitive_data_origin(true).with_user_with_auth(true).with_restricted(true)
}

fn pcr_slot(index: u8) -> tss_esapi::Result<PcrSlot> {
    PcrSlot::try_from(1u32 << index)
}

fn sha256_selection(indices: &[u8]) -> tss_esapi::Result<PcrSelectionList> {
    let slots = indices.iter().copied().map(pcr_slot).collect::<Result<Vec<_>, _>>()?;
    PcrSelectionList::builder().with_selection(HashingAlgorithm::Sha256, &slots).build()
}
