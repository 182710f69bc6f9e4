//! From fresh evidence to a signed attestation result.

mod admission;
mod result;

use gec_attestation::enclave;
use gec_records::attestation::{Binding, Evidence, NoticeKind};
use gec_records::checkpoint::TreeHead;
use gec_records::json::Json;
use gec_records::jws::Jws;
use gec_records::key::KeyId;
use gec_records::{Digest, Time};

use crate::error::malformed;
use crate::store::Store;
use crate::trust::require_listed;
use crate::{Attested, Error, Verifier, recovery};

impl Verifier {
    /// Appraises the answer to a challenge, and certifies the key in it.
    pub fn attest(&self, evidence: &[u8], activation: &[u8], now: Time) -> Result<Attested, Error> {
        let mut canonical = Vec::new();
        let json = Json::parse(evidence, &mut canonical).map_err(malformed)?;
        let evidence: Evidence<'_> = json.decode().map_err(malformed)?;
        let claimed: Binding<'_> = evidence.binding.decode().map_err(malformed)?;
        let endorsement = self.redeem(&claimed.nonce.0, &evidence, activation, now)?;

        self.trust.with(|trust| {
            let appraised = enclave::appraise(&evidence, trust, now);
            self.transact(now, |store| {
                let appraised = match appraised {
                    Ok(appraised) => appraised,
                    // Unapproved code wrote the binding, so only the EK or the chip id says whose
                    // machine it is. The refusals that raise a notice come after that is proved.
                    Err(error) => {
                        let chip = enclave::claimed_machine(&evidence);
                        return Err(match running_on(store, endorsement.or(chip))? {
                            Some(instance) => Error::from(error).caused_by(instance),
                            None => error.into(),
                        });
                    }
                };
                require_listed(trust, appraised.binding.gec_instance_id)?;
                let (instance, number) = admission::admit(store, &appraised, now)?;
                let hashes = [evidence.binding, json].map(|json| Digest::of(json.as_bytes()));
                let (id, result) = self.issue(store, &instance, number, &appraised, hashes, now)?;
                let ales = recovery::complete(
                    store,
                    &instance,
                    &appraised.binding,
                    id,
                    &self.signer,
                    now,
                )?;
                Ok(Attested { result, ales })
            })
        })
    }

    /// Records that the enclave which was given `result` would not resume from the log at `found`.
    ///
    /// Old checkpoints are public, so one proves nothing of who sends it. A result that no log
    /// holds yet is known only to the host that asked for it.
    pub fn report_rollback(&self, result: &str, found: TreeHead, now: Time) -> Result<(), Error> {
        let id = addressee(result).ok_or(Error::ReportNotAuthorised)?;
        self.transact(now, |store| {
            let (instance, newest) = (store.enrolled(id)?, store.newest_attestation(id)?);
            if newest.result_hash != Digest::of(result.as_bytes())
                || instance.logged_attestation == Some(newest.id)
            {
                return Err(Error::ReportNotAuthorised.into());
            }
            let required = instance.required_head();
            if found == required || found.size > required.size {
                return Err(Error::NoRollback.into());
            }
            let detail = format!(
                "the enclave would not resume from a log of {} entries with root {}: \
                 {} entries with root {} have been witnessed",
                found.size, found.root, required.size, required.root
            );
            Ok(store.raise(id, NoticeKind::RollbackRefused, &detail, now)?)
        })
    }
}

/// The instance whose present machine has this EK or chip id.
fn running_on(store: Store<'_>, endorsement: Option<Digest>) -> Result<Option<KeyId>, Error> {
    let Some(machine) = endorsement.map(|id| store.machine(id)).transpose()?.flatten() else {
        return Ok(None);
    };
    Ok((store.enrolled(machine.instance)?.endorsement == endorsement).then_some(machine.instance))
}

/// The instance that a result claims to be for.
fn addressee(result: &str) -> Option<KeyId> {
    let (mut scratch, mut canonical) = (Vec::new(), Vec::new());
    let token = Jws::parse(result.as_bytes()).ok()?;
    let claims = token.unverified_claims(&mut scratch, &mut canonical).ok()?;
    claims.get("gec_key_certificate")?.get("gec_instance_id")?.decode().ok()
}
