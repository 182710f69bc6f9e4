//! Nonces, and the credential that proves which TPM answers. A lone verifier keeps them in memory,
//! and replicas in their database. Losing them can refuse fresh evidence, but never admit stale.

use std::collections::VecDeque;
use std::sync::Mutex;

use gec_attestation::{credential, enclave};
use gec_database::Writes;
use gec_os::random;
use gec_records::attestation::Evidence;
use gec_records::{Digest, Time};
use serde::{Deserialize, Serialize};

use crate::error::malformed;
use crate::store::Store;
use crate::{Challenge, Error, Verifier};

pub const NONCE_SECONDS: u64 = 30;
/// Past this the oldest is dropped, so unanswered challenges cannot lock an enclave out.
pub const MAX_CHALLENGES: usize = 4096;

#[derive(Default)]
pub(crate) struct Challenges(Mutex<VecDeque<Pending>>);

#[derive(Serialize, Deserialize)]
pub(crate) struct Pending {
    pub nonce: [u8; 32],
    issued_at: Time,
    tpm: Option<ExpectedTpm>,
}

#[derive(Serialize, Deserialize)]
struct ExpectedTpm {
    endorsement: Digest,
    /// The digests of the EK certificate and of the AK.
    identity: [Digest; 2],
    /// Digests are compared, so the time that takes tells nothing of the secret.
    secret: Digest,
}

impl Verifier {
    /// Both byte arguments are empty without a TPM. SEV-SNP and a cloud's TPM need only the nonce.
    pub fn challenge(
        &self,
        ek_certificate: &[u8],
        ak_public: &[u8],
        now: Time,
    ) -> Result<Challenge, Error> {
        let identity = self.trust.with(|trust| {
            if !(ek_certificate.is_empty() && ak_public.is_empty()) {
                Ok(Some(enclave::identify(ek_certificate, ak_public, trust, now)?))
            } else if trust.allow_unattested || enclave::accepts_unchallenged(trust) {
                Ok(None)
            } else {
                Err(Error::Evidence(enclave::Error::Unattested))
            }
        })?;
        let mut challenge =
            Challenge { nonce: random(), id_object: Vec::new(), encrypted_secret: Vec::new() };
        let mut pending = Pending { nonce: challenge.nonce, issued_at: now, tpm: None };
        if let Some(identity) = identity {
            let secret = random();
            let made = credential::make(&identity.endorsement, &identity.key, &secret, &random())?;
            challenge.id_object = made.id_object;
            challenge.encrypted_secret = made.encrypted_secret;
            pending.tpm = Some(ExpectedTpm {
                endorsement: Digest(identity.endorsement.id()),
                identity: [ek_certificate, ak_public].map(Digest::of),
                secret: Digest::of(&secret),
            });
        }
        match self.database.is_shared() {
            true => self
                .database
                .write(Writes::Independently, |to| Store(to).add_challenge(&pending))?,
            false => self.challenges.add(pending),
        }
        Ok(challenge)
    }
}

impl Challenges {
    fn add(&self, pending: Pending) {
        let mut queue = gec_os::lock(&self.0);
        if queue.len() == MAX_CHALLENGES {
            queue.pop_front();
        }
        queue.push_back(pending);
    }

    fn take(&self, nonce: &[u8; 32]) -> Option<Pending> {
        let mut queue = gec_os::lock(&self.0);
        let position = queue.iter().rposition(|pending| pending.nonce == *nonce)?;
        queue.remove(position)
    }
}

impl Verifier {
    /// Uses the nonce up, and returns the endorsement id of the TPM that proved itself, if any.
    pub(crate) fn redeem(
        &self,
        nonce: &[u8; 32],
        evidence: &Evidence<'_>,
        activation: &[u8],
        now: Time,
    ) -> Result<Option<Digest>, Error> {
        let pending = match self.database.is_shared() {
            true => self
                .database
                .write(Writes::Independently, |from| Store(from).take_challenge(nonce))?,
            false => self.challenges.take(nonce),
        };
        let pending = pending.ok_or(Error::NonceUnknown)?;
        // In both directions, so that a clock that is set back lends no nonce a long life.
        if now.millis().abs_diff(pending.issued_at.millis()) > NONCE_SECONDS * 1000 {
            return Err(Error::NonceExpired);
        }
        let (expected, tpm) = match (pending.tpm, evidence.tpm.0.filter(|it| !it.is_of_cloud())) {
            (None, None) => return Ok(None),
            (Some(expected), Some(tpm)) => (expected, tpm),
            _ => return Err(Error::ChallengeMismatch),
        };
        for (part, digest) in [tpm.ek_certificate, tpm.ak_public].iter().zip(expected.identity) {
            if Digest::of(&part.to_vec().map_err(malformed)?) != digest {
                return Err(Error::ChallengeMismatch);
            }
        }
        if Digest::of(activation) != expected.secret {
            return Err(Error::Activation);
        }
        Ok(Some(expected.endorsement))
    }
}
