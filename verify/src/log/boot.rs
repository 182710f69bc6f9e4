//! The line of boots: whether each followed a clean stop, whom it was anchored to, and what other
//! instances its verifier knew.

use gec_records::Time;
use gec_records::anchors::Witness;
use gec_records::attestation::{KeyCertificate, NoticeKind};
use gec_records::card::PartyRole;
use gec_records::checkpoint::CLOCK_TOLERANCE_SECONDS;
use gec_records::event::Event;
use gec_records::event::instance::EnclaveAttested;
use gec_records::key::{Ed25519, KeyId, PublicKey};
use serde::{Deserialize, Serialize};

use super::Step;
use crate::assurance::remember;
use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;

/// In seconds. The operator chooses the window, and a longer one than this hardly bounds it.
const USUAL_WINDOW: u64 = 300;

#[derive(Default, Serialize, Deserialize)]
pub struct Boots {
    /// The latest entry, its time, and whether it was a stop.
    last: Option<(u64, Time, bool)>,
    /// Those of the latest anchors.
    #[serde(with = "crate::carried::each_as_json")]
    pub witnesses: Vec<Witness>,
    pub threshold: u64,
    log_version: u64,
    transparency: Option<Ed25519>,
    /// The entry that began this boot.
    began: u64,
    /// For each declared loss, its notice's number and how many entries it left.
    pub losses: Vec<(u64, u64)>,
    others: Vec<KeyId>,
}

impl Boots {
    pub fn epoch(&self) -> u64 {
        self.losses.last().filter(|_| self.threshold > 0).map_or(0, |(number, _)| *number)
    }

    /// The time of the last entry, if a cosignature made `at` cannot have been over it. Before
    /// version 4 of the log, nothing kept a verifier from making such a one.
    pub fn postdates(&self, at: Time) -> Option<Time> {
        let last = self.last.map(|(_, time, _)| time).filter(|_| self.log_version >= 4);
        last.filter(|last| last.seconds_since(at) > CLOCK_TOLERANCE_SECONDS)
    }

    /// Comes before [`Self::take`] of the same entry.
    pub fn attest(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        record: &EnclaveAttested<'_>,
        certificate: &KeyCertificate<'_>,
    ) {
        self.log_version = self.log_version.max(record.log_version);
        let (anchors, at) = (record.anchors, step.payload.recorded_at);
        (self.witnesses, self.threshold) = (anchors.witnesses().collect(), anchors.threshold());
        self.transparency = match anchors.transparency.key {
            PublicKey::Ed25519(key) => Some(key),
            _ => None,
        };
        certificate.other_instances.iter().for_each(|id| remember(&mut self.others, id));
        self.began = step.sequence;
        self.note_window(inquiry, anchors.witnessing.0.map(|it| it.window_seconds));
        inquiry.outcome.grounds.add_verifier(anchors.verifier);
        check_standing(inquiry, anchors.operator, "the operator's", at);
        check_standing(inquiry, anchors.verifier, "the verifier's", certificate.issued_at);

        let Some((sequence, since, stopped)) = self.last.filter(|_| !record.renewal) else {
            return;
        };
        if !(stopped && sequence + 1 == step.sequence && certificate.witnessed.size > sequence) {
            let message = format_args!(
                "the GEC started at {at}, and no witnessed, clean stop came before: what it did \
                 from {since} until then could be missing"
            );
            inquiry.warn(Disclosure::UncleanRestart, message);
        }
    }

    fn note_window(&self, inquiry: &mut Inquiry<'_>, window: Option<u64>) {
        let (trust, longest) = (inquiry.trust, inquiry.outcome.grounds.longest_window);
        if let Some(seconds) = window.filter(|it| *it > USUAL_WINDOW && *it > longest) {
            let message = format_args!("the operator lets permits go unwitnessed for {seconds} s");
            inquiry.warn(Disclosure::LongWindow, message);
        }
        let is_foreign = |it: &&Witness| trust.holder(PartyRole::Witness, it.key).is_none();
        let foreign = self.witnesses.iter().filter(is_foreign).count() as u64;
        let grounds = &mut inquiry.outcome.grounds;
        grounds.longest_window = longest.max(window.unwrap_or(u64::MAX));
        grounds.has_unawaited_witnesses |=
            self.threshold.saturating_sub(foreign) < trust.witnesses_needed();
    }

    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let at = step.payload.recorded_at;
        match (&step.event, self.transparency) {
            (Event::VerifierNotice(notice), _) if notice.kind == NoticeKind::LossDeclared => {
                self.losses.push((notice.number, self.began));
                inquiry.outcome.grounds.has_loss = true;
            }
            (Event::SarScittSubmitted(_), Some(key)) => {
                check_standing(inquiry, key, "the transparency service's", at);
            }
            _ => {}
        }
        self.last = Some((step.sequence, at, matches!(step.event, Event::EnclaveStopped(_))));
    }

    pub fn finish(&mut self, inquiry: &mut Inquiry<'_>) {
        inquiry.trust.gec_instance_ids.iter().for_each(|id| remember(&mut self.others, id));
        let own = inquiry.outcome.instance;
        for other in self.others.iter().filter(|other| own.is_some_and(|own| own != **other)) {
            let message = format_args!(
                "the trust file or the verifier knows of instance {other}, which this record does \
                 not cover"
            );
            inquiry.warn(Disclosure::OtherInstances, message);
        }
    }
}

fn check_standing(inquiry: &mut Inquiry<'_>, key: Ed25519, whose: &str, at: Time) {
    if let Some(since) = inquiry.trust.revoked_at(key).filter(|since| *since <= at) {
        let message = format_args!(
            "{whose} key {} was still relied on after it was revoked at {since}",
            key.id()
        );
        inquiry.fail(Code::KeyRevoked, message);
    }
}
