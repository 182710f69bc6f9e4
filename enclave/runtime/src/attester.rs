//! What vouches for the enclave. Each kind of machine implements this in a module of its own:
//! [`crate::tpm`], [`crate::snp`] and [`crate::process`].

use gec_records::attestation::Evidence;
use gec_records::machine::Abilities;
use zeroize::Zeroizing;

pub use crate::Error;
pub use crate::process::Unattested;

/// The keys that the verifier is to challenge.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// The endorsement key's certificate in DER, and then any intermediates.
    pub ek_certificate: Vec<u8>,
    /// The attestation key, as TPMT_PUBLIC.
    pub ak_public: Vec<u8>,
}

/// What the host knows and a TPM may lack. Each is empty if it is not given.
#[derive(Clone, Copy, Default)]
pub struct Equipment<'a> {
    pub owner_password: &'a [u8],
    pub endorsement_password: &'a [u8],
    pub ek_certificates: &'a [u8],
}

/// A method is called only if the machine has the ability that it names. One that is claimed and
/// not implemented fails.
pub trait Attester {
    fn abilities(&self) -> Abilities;

    /// Adds the machine's part to evidence that has only its binding and proof of possession.
    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error>;

    /// It comes before all else, if at all.
    fn equip(&mut self, _equipment: Equipment<'_>) -> Result<(), Error> {
        Err(Error::Unable("use passwords or certificates"))
    }

    /// For [`Abilities::is_challenged`].
    fn identity(&mut self) -> Result<Identity, Error> {
        Err(Error::Unable("be challenged"))
    }

    /// For [`Abilities::is_challenged`]: answers the verifier's credential challenge.
    fn activate(&mut self, _id_object: &[u8], _secret: &[u8]) -> Result<Vec<u8>, Error> {
        Err(Error::Unable("be challenged"))
    }

    /// For [`Abilities::counts_boots`]. It is called once.
    fn count_boot(&mut self) -> Result<u64, Error> {
        Err(Error::Unable("count boots"))
    }

    /// For [`Abilities::keeps_key`].
    fn seal(&mut self, _secret: &[u8]) -> Result<Vec<u8>, Error> {
        Err(Error::Unable("keep a key"))
    }

    /// For [`Abilities::keeps_key`]. None if it was sealed by other code or on another machine.
    fn unseal(&mut self, _sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        Err(Error::Unable("keep a key"))
    }
}
