//! Envelopes (ACGP-5 5.3), and the erasures that destroy their keys (ACGP-5 8.4).
//!
//! An entry whose key is destroyed is checked like any other: its hash covers the ciphertext.

use std::collections::BTreeMap;

use base64ct::{Base64, Encoding};
use gec_records::Uuid;
use gec_records::entry::Classification;
use gec_records::envelope::{DataKeyId, Envelope, Padded};
use gec_records::event::Event;
use gec_records::event::privacy::{ErasureCompleted, Redaction};
use serde::{Deserialize, Serialize};

use super::Step;
use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;

#[derive(Serialize, Deserialize)]
struct Pending {
    entry: u64,
    #[serde(with = "crate::carried::as_json")]
    key_id: DataKeyId,
    keys_destroyed: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Erasures(BTreeMap<Uuid, Pending>);

/// The number of bytes, if it is base64.
fn length(text: Padded<'_>) -> Option<usize> {
    match text {
        Padded::Plain(bytes) => Some(bytes.len()),
        Padded::Encoded(text) => {
            Base64::decode(text, &mut vec![0; text.len()]).ok().map(<[u8]>::len)
        }
    }
}

fn check_envelope(inquiry: &mut Inquiry<'_>, step: &Step<'_>, envelope: &Envelope<'_>) {
    inquiry.outcome.counts.envelopes += 1;
    let fields = [
        ("ciphertext", length(envelope.ciphertext).is_some_and(|length| length > 0)),
        ("nonce", length(envelope.nonce) == Some(12)),
        ("tag", length(envelope.tag) == Some(16)),
        ("classification", envelope.classification >= Classification::Sensitive),
        ("timestamp", envelope.timestamp <= step.payload.recorded_at),
    ];
    inquiry.compare(Code::EnvelopeMalformed, "the form of an AES-256-GCM envelope", &fields);
}

impl Erasures {
    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        for envelope in step.payload.envelopes.0.iter().flat_map(|list| list.iter()) {
            check_envelope(inquiry, step, &envelope);
        }
        match &step.event {
            Event::ErasureRequested(asked) => {
                let pending =
                    Pending { entry: step.sequence, key_id: asked.key_id, keys_destroyed: 0 };
                let is_new = self.0.insert(asked.erasure_id, pending).is_none();
                inquiry.require(is_new, Code::ErasureMismatch, "this erasure is pending already");
            }
            Event::Redaction(redaction) => self.redact(inquiry, redaction),
            Event::ErasureCompleted(completed) => self.complete(inquiry, completed),
            Event::DataKeysExpired(expired) => {
                inquiry.outcome.counts.keys_destroyed += expired.key_ids.len() as u64;
            }
            _ => {}
        }
    }

    fn redact(&mut self, inquiry: &mut Inquiry<'_>, redaction: &Redaction<'_>) {
        inquiry.outcome.counts.keys_destroyed += 1;
        // A request belongs to no session, so no package holds it. It may also precede a period.
        if !inquiry.sees_all() && !self.0.contains_key(&redaction.erasure_id) {
            return;
        }
        let pending = self.0.get_mut(&redaction.erasure_id).ok_or(UNREQUESTED);
        if let Some(pending) = inquiry.accept(Code::ErasureUnrequested, pending) {
            pending.keys_destroyed += 1;
            let earlier = [("entry_sequence", redaction.entry_sequence <= pending.entry)];
            inquiry.compare(Code::ErasureMismatch, "the erasure's request", &earlier);
        }
    }

    fn complete(&mut self, inquiry: &mut Inquiry<'_>, completed: &ErasureCompleted) {
        let ErasureCompleted { erasure_id, key_id, keys_destroyed, keys_withheld, .. } = *completed;
        inquiry.outcome.counts.erasures += 1;
        let pending = self.0.remove(&erasure_id);
        inquiry.require(
            pending.is_some() || !inquiry.sees_all(),
            Code::ErasureUnrequested,
            UNREQUESTED,
        );
        if let Some(pending) = pending {
            let fields = [
                ("key_id", key_id == pending.key_id),
                ("keys_destroyed", keys_destroyed == pending.keys_destroyed),
            ];
            inquiry.compare(Code::ErasureMismatch, "the erasure's request and redactions", &fields);
        }
        if keys_withheld > 0 {
            let message = format_args!(
                "erasure {erasure_id} left keys that also protect data under a legal hold: \
                 {keys_withheld}"
            );
            inquiry.warn(Disclosure::ErasureWithheld, message);
        }
    }

    pub fn finish(&self, inquiry: &mut Inquiry<'_>) {
        for (id, pending) in &self.0 {
            let message = format_args!("erasure {id} was requested, and is not yet complete");
            inquiry.warn_at(pending.entry, Disclosure::ErasurePending, message);
        }
    }
}

const UNREQUESTED: &str = "it is for an erasure that was never requested, or is complete";
