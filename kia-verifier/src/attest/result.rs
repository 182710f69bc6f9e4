//! The attestation result: an EAR that certifies the key and says what the log must hold.

use gec_attestation::enclave::Appraised;
use gec_os::random;
use gec_records::anchors::RootOfTrust;
use gec_records::attestation::{
    Appraisal, AttestationResult, CertifiedKey, EAR_PROFILE, EarStatus, KeyCertificate,
    MAX_CERTIFIED_KEYS, Submodules, TrustVector, VerifierId,
};
use gec_records::json::{List, Omit, Text};
use gec_records::jws::{self, TokenType};
use gec_records::{Digest, Time, Uuid};

use crate::store::{Attestation, Instance, Store};
use crate::{Error, Verifier};

const BUILD: &str = concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION"));
/// AR4SI: recognised, approved or genuine, as the claim has it.
const AFFIRMING: Omit<u64> = Omit(Some(2));

impl Verifier {
    /// Signs and records a result. Returns its attestation id and the token.
    pub(super) fn issue(
        &self,
        store: Store<'_>,
        instance: &Instance,
        number: u64,
        appraised: &Appraised<'_>,
        [binding_hash, evidence_hash]: [Digest; 2],
        now: Time,
    ) -> Result<(Uuid, String), Error> {
        let Appraised { binding, root_of_trust, .. } = *appraised;
        let (id, expires_at) =
            (Uuid::v7(now, random()), now.plus_seconds(self.result_lifetime_seconds));
        let keys = certified_keys(store, instance)?;
        let notices = store.undelivered(instance.id)?;
        let notices = notices.iter().map(|json| Store::read_notice(json));
        let notices = notices.collect::<Result<Vec<_>, _>>()?;
        let others = store.other_instances(instance.id)?;
        let claims = AttestationResult {
            eat_profile: EAR_PROFILE,
            iat: now.seconds(),
            exp: expires_at.seconds(),
            eat_nonce: binding.enclave_nonce,
            ear_verifier_id: VerifierId { developer: Text::new("gec"), build: Text::new(BUILD) },
            submods: Submodules { gec: appraisal(root_of_trust) },
            gec_key_certificate: KeyCertificate {
                attestation_id: id,
                issued_at: now,
                expires_at,
                binding_hash,
                evidence_hash,
                public_key: binding.public_key,
                gec_instance_id: instance.id,
                root_of_trust,
                reference: appraised.reference.as_deref().map(Text::new),
                keys: List::new(&keys),
                witnessed: instance.required_head(),
                notices: List::new(&notices),
                other_instances: List::new(&others),
            },
        };
        let token = jws::token(TokenType::AttestationResult, None, &claims, &self.signer);
        let attestation = Attestation {
            number,
            id,
            public_key: binding.public_key,
            boot_id: binding.boot_id,
            issued_at: now,
            expires_at,
            root_of_trust,
            evidence_hash,
            result_hash: Digest::of(token.as_bytes()),
        };
        store.add_attestation(instance.id, &attestation)?;
        Ok((id, token))
    }
}

fn appraisal(root_of_trust: RootOfTrust) -> Appraisal {
    if root_of_trust == RootOfTrust::None {
        return Appraisal { ear_status: EarStatus::None, ear_trustworthiness_vector: Omit::NONE };
    }
    let vector = TrustVector {
        instance_identity: AFFIRMING,
        configuration: AFFIRMING,
        executables: AFFIRMING,
        hardware: if root_of_trust.is_hardware() { AFFIRMING } else { Omit::NONE },
    };
    Appraisal { ear_status: EarStatus::Affirming, ear_trustworthiness_vector: vector.into() }
}

/// The newest keys. A run of crashes leaves keys that signed nothing, and these must not push out
/// the one whose signature the enclave needs in order to resume.
fn certified_keys(store: Store<'_>, instance: &Instance) -> Result<Vec<CertifiedKey>, Error> {
    let mut keys = store.keys(instance.id)?;
    let in_use = keys.iter().rposition(|key| key.witnessed);
    let excess = keys.len().saturating_sub(MAX_CERTIFIED_KEYS);
    if let Some(in_use) = in_use.filter(|position| *position < excess) {
        keys.swap(in_use, excess);
    }
    let newest = keys.into_iter().skip(excess);
    Ok(newest
        .map(|key| CertifiedKey { public_key: key.public, compromised: key.compromised })
        .collect())
}
