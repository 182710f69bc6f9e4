//! The checkpoint over the entries: who signed it, and who witnessed it.

use gec_records::card::PartyRole;
use gec_records::checkpoint::{Checkpoint, TreeHead};

use super::Log;
use crate::finding::Code;
use crate::inquiry::Inquiry;

impl Log<'_> {
    /// Checks that `checkpoint` is over `head`, and has the signatures of the GEC, of a trusted
    /// verifier and of enough witnesses.
    pub fn check_checkpoint(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        file: &str,
        checkpoint: &Checkpoint<'_>,
        head: Option<TreeHead>,
    ) {
        let key = self.attestations.in_force().map(|attested| attested.signatory.key);
        let epoch = self.boots.epoch();
        let covered = checkpoint.head.size;
        let mismatch = match head {
            Some(TreeHead { size, .. }) if size != covered => Some(format!(
                "the checkpoint covers {covered} entries, and the log has {size}: entries were \
                 removed or added"
            )),
            _ if head != Some(checkpoint.head) => {
                Some("these entries are not those that the checkpoint covers".to_owned())
            }
            _ if inquiry.outcome.instance != Some(checkpoint.instance) => {
                Some(format!("the checkpoint is of another instance, {}", checkpoint.instance))
            }
            // Witnesses keep one history for each origin, so any other would be a second history.
            _ if checkpoint.epoch != epoch => Some(format!(
                "the checkpoint is of epoch {}, and the log's declared losses put it in epoch {epoch}",
                checkpoint.epoch
            )),
            _ => None,
        };
        if let Some(message) = mismatch {
            inquiry.fail_in(file, Code::CheckpointMismatch, message);
        }
        inquiry.outcome.counts.signatures += 2;
        if key.is_none_or(|key| checkpoint.verify(&key).is_err()) {
            let message = "the checkpoint is not signed by the key that was attested last";
            inquiry.fail_in(file, Code::CheckpointNotSigned, message);
        }
        let trust = inquiry.trust;
        // A thief can write any time in a cosignature, so a revoked key's counts for nothing.
        let mut verifiers =
            trust.verifier_keys.iter().filter(|key| trust.revoked_at(*key).is_none());
        let cosigned =
            verifiers.find_map(|key| Some((key, checkpoint.verify_cosignature(&key).ok()?)));
        inquiry.outcome.witnessed_at = cosigned.map(|(_, at)| at);
        match cosigned {
            Some((key, _)) => inquiry.outcome.grounds.add_verifier(key),
            None => {
                let message = "no verifier in the trust file cosigned the checkpoint with a key that \
                               stands, so the log could have been cut short or rewritten";
                inquiry.fail_in(file, Code::CheckpointNotCosigned, message);
            }
        }
        if let Some((at, last)) = cosigned.and_then(|(_, at)| Some((at, self.boots.postdates(at)?)))
        {
            let message = format_args!(
                "the verifier cosigned at {at}, and the last entry is dated {last}: a clock was \
                 wrong, so the log's times cannot be relied on"
            );
            inquiry.fail_in(file, Code::EntryPostdated, message);
        }
        self.check_witnesses(inquiry, file, checkpoint);
        self.held.compare_checkpoints(inquiry, checkpoint, &self.boots.losses);
    }

    fn check_witnesses(&self, inquiry: &mut Inquiry<'_>, file: &str, checkpoint: &Checkpoint<'_>) {
        let trust = inquiry.trust;
        let cosigned = trust.cards(PartyRole::Witness).filter_map(|card| {
            let mut standing = card.keys.iter().filter(|own| own.revoked_at.0.is_none());
            // A witness does not vouch for what by its clock had yet to happen.
            let is_timely = |at| self.boots.postdates(at).is_none();
            standing.find(|own| {
                checkpoint.cosigned_at(card.name.as_str(), &own.key).is_some_and(is_timely)
            })
        });
        let keys: Vec<_> = cosigned.map(|own| own.key).collect();
        let anchored = self.boots.witnesses.iter();
        let anchored =
            anchored.filter(|it| checkpoint.cosigned_at(it.name.as_str(), &it.key).is_some());
        for (whose, found, needed) in [
            ("the trust file's", keys.len() as u64, trust.witnesses_needed()),
            ("the enclave's own", anchored.count() as u64, self.boots.threshold),
        ] {
            if found < needed {
                let message = format_args!(
                    "{found} of {whose} witnesses cosigned the checkpoint, and {needed} must: \
                     there could be a second history"
                );
                inquiry.fail_in(file, Code::CheckpointNotWitnessed, message);
            }
        }
        inquiry.outcome.counts.signatures += keys.len() as u64;
        inquiry.outcome.grounds.witnesses = keys;
    }
}
