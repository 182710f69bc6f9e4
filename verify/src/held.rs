//! What the reader holds besides the record: checkpoints that they fetched, and acknowledgements
//! that callers kept. The record must agree with both.

use std::collections::BTreeMap;

use gec_records::anchors::Trust;
use gec_records::card::PartyRole;
use gec_records::checkpoint::{Checkpoint, Origin, TreeHead};
use gec_records::json::Json;
use gec_records::key::Ed25519;
use gec_records::outcome::Acknowledgement;
use gec_records::signature::{Field, Signature};
use gec_records::{Digest, Time};

use crate::finding::{Code, Disclosure, printable};
use crate::inquiry::Inquiry;
use crate::log::Chain;
use crate::{Demands, Unreadable, text};

#[derive(Default)]
pub struct Held {
    checkpoints: Vec<Fetched>,
    /// By the entry that each repeats.
    acknowledgements: BTreeMap<u64, Vec<Kept>>,
}

struct Fetched {
    file: String,
    origin: Origin,
    head: TreeHead,
    cosigned_at: Time,
    /// The record's root at that size, once it has been seen.
    own_root: Option<Digest>,
}

struct Kept {
    /// The file and the line.
    place: String,
    canonical: Vec<u8>,
    /// The record's `chain_hash` at that entry, once it has been seen.
    own_hash: Option<Digest>,
}

impl Held {
    pub fn read(demands: &Demands, trust: &Trust<'_>) -> Result<Self, Unreadable> {
        let mut held = Self::default();
        for (file, bytes) in &demands.checkpoints {
            let fault = |problem: String| Unreadable::Held { name: printable(file), problem };
            let note = text::plain(bytes);
            let checkpoint =
                Checkpoint::parse(note.as_bytes()).map_err(|error| fault(error.to_string()))?;
            let unknown = "no verifier or witness in the trust file cosigned this checkpoint";
            let cosigned_at =
                cosigned_at(&checkpoint, trust).ok_or_else(|| fault(unknown.into()))?;
            let (file, origin, head) = (file.clone(), checkpoint.origin(), checkpoint.head);
            held.checkpoints.push(Fetched { file, origin, head, cosigned_at, own_root: None });
        }
        for (file, bytes) in &demands.acknowledgements {
            let lines = text::plain(bytes);
            if lines.trim().is_empty() {
                return Err(Unreadable::Held {
                    name: printable(file),
                    problem: "it is empty".into(),
                });
            }
            for (number, line) in
                (1..).zip(lines.lines()).filter(|(_, line)| !line.trim().is_empty())
            {
                let (place, mut canonical) =
                    (printable(&format!("{file}, line {number}")), Vec::new());
                let read =
                    Json::parse(line.as_bytes(), &mut canonical).map_err(|error| error.to_string());
                let read = read.and_then(|json| {
                    json.decode::<Acknowledgement<'_>>().map_err(|error| error.to_string())
                });
                let sequence = match read {
                    Ok(acknowledgement) => acknowledgement.sequence,
                    Err(error) => {
                        let problem =
                            format!("it is not an acknowledgement: {}", printable(&error));
                        return Err(Unreadable::Held { name: place, problem });
                    }
                };
                let kept = Kept { place, canonical, own_hash: None };
                held.acknowledgements.entry(sequence).or_default().push(kept);
            }
        }
        Ok(held)
    }

    /// Is shown the chain after each entry.
    pub fn pass(&mut self, sequence: u64, chain: &Chain) {
        for kept in self.acknowledgements.get_mut(&sequence).into_iter().flatten() {
            kept.own_hash = Some(chain.last_hash());
        }
        for fetched in self.checkpoints.iter_mut().filter(|it| chain.size() == Some(it.head.size)) {
            fetched.own_root = chain.head().map(|head| head.root);
        }
    }

    /// `size` is that of the log, with any entries that the record leaves out.
    pub fn compare_acknowledgements(&self, inquiry: &mut Inquiry<'_>, keys: &[Ed25519], size: u64) {
        for Kept { place, canonical, own_hash } in self.acknowledgements.values().flatten() {
            inquiry.outcome.counts.acknowledgements += 1;
            let Some(Acknowledgement { sequence, chain_hash, acknowledged_at: at, .. }) =
                genuine(canonical, keys)
            else {
                let message = "it is not signed by a key that was certified for this instance";
                inquiry.fail_in(place, Code::AcknowledgementInvalid, message);
                continue;
            };
            let problem = match own_hash {
                Some(hash) if *hash == chain_hash => continue,
                Some(_) => "the record has another entry in that place: it was taken back",
                None if sequence < size && inquiry.outcome.period.is_some() => {
                    inquiry.outcome.counts.acknowledgements -= 1;
                    inquiry.outcome.acknowledgements_left_out += 1;
                    continue;
                }
                None => "the record ends before that: it was cut short, or is older",
            };
            let message =
                format_args!("at {at} the GEC acknowledged entry {sequence}, and {problem}");
            inquiry.fail_in(place, Code::AcknowledgementMissing, message);
        }
    }

    /// `own` is the record's checkpoint. Each loss is its number and the entries that it left.
    pub fn compare_checkpoints(
        &self,
        inquiry: &mut Inquiry<'_>,
        own: &Checkpoint<'_>,
        losses: &[(u64, u64)],
    ) {
        for Fetched { file, origin, head, cosigned_at, own_root } in &self.checkpoints {
            let (size, own_size) = (head.size, own.head.size);
            let own_root = if size == own_size { Some(own.head.root) } else { *own_root };
            // A cosignature's time is in whole seconds, and a loss can be declared within one.
            let is_lost = origin.epoch < own.epoch
                && inquiry.outcome.witnessed_at >= Some(*cosigned_at)
                && losses.iter().any(|(number, left)| *number > origin.epoch && size > *left);
            if origin.instance != own.instance {
                let message = format_args!("it is of another instance, {}", origin.instance);
                inquiry.fail_in(file, Code::CheckpointMismatch, message);
            } else if *head == own.head {
                inquiry.outcome.newest.get_or_insert((true, *cosigned_at));
            } else if is_lost {
                inquiry
                    .outcome
                    .uncompared
                    .push((printable(file), "it covers entries that were declared lost"));
            } else if origin.epoch > own.epoch || size > own_size {
                inquiry.outcome.newest = Some((false, *cosigned_at));
                let message = format_args!(
                    "this record has {own_size} entries, and at {cosigned_at} a checkpoint over {size} \
                     was cosigned. Only a newer record can show that it extends this one"
                );
                inquiry.warn(Disclosure::NotNewest, message);
            } else if own_root.is_some_and(|root| root != head.root) {
                let message = format_args!(
                    "its first {size} entries are not this record's: there are two histories"
                );
                inquiry.fail_in(file, Code::CheckpointForked, message);
            } else if own_root.is_none() {
                inquiry
                    .outcome
                    .uncompared
                    .push((printable(file), "it ends among entries that are left out"));
            }
        }
    }
}

/// The latest time at which a verifier or a witness that the reader trusts cosigned.
fn cosigned_at(checkpoint: &Checkpoint<'_>, trust: &Trust<'_>) -> Option<Time> {
    let stands = |key: &Ed25519| trust.revoked_at(*key).is_none();
    let verifiers = trust.verifier_keys.iter().filter(stands);
    let witnesses = trust.cards(PartyRole::Witness).flat_map(|card| {
        let keys = card.keys.iter().map(|own| own.key).filter(stands);
        keys.filter_map(move |key| checkpoint.cosigned_at(card.name.as_str(), &key))
    });
    verifiers.filter_map(|key| checkpoint.verify_cosignature(&key).ok()).chain(witnesses).max()
}

fn genuine<'a>(canonical: &'a [u8], keys: &[Ed25519]) -> Option<Acknowledgement<'a>> {
    let json = Json::assume_canonical(canonical).ok()?;
    let signature = Signature::find(json, Field::Kernel).ok()?;
    signature
        .verify(json, &keys.iter().find(|key| key.id() == signature.key_id)?.prepare().ok()?)
        .ok()?;
    json.decode().ok()
}
