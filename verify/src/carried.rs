//! What a valid verdict knew at the end of its log, so that a later one can carry on from there.
//!
//! Nobody signs it. The reader keeps its fingerprint, and it is believed only with that.

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::json::Encode;
use gec_records::key::KeyId;
use gec_records::{Digest, Time};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::assurance::Grounds;
use crate::finding::{Disclosure, Remarks, Rows, printable};
use crate::inquiry::{Inquiry, Outcome};
use crate::log::{End, Log};
use crate::verdict::{Counts, Earlier};
use crate::verify::{EarlierState, Unreadable};

/// Two values in postcard follow: a [`Subject`], and what is [`Known`]. Raise the version whenever
/// the fields of either change, at any depth.
const HEADER: &[u8] = b"gec-verdict-state/v1\n";

/// What was verified, and under which trust file.
#[derive(Serialize, Deserialize)]
struct Subject {
    end: End,
    instance: KeyId,
    witnessed_at: Time,
    trust: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Known<G, L> {
    counts: Counts,
    root_of_trust: RootOfTrust,
    warnings: Rows<Disclosure>,
    grounds: G,
    log: L,
}

/// Call it before the log is finished, which warns of what is only unfinished so far.
pub fn known(outcome: &Outcome, log: &Log<'_>) -> Option<Vec<u8>> {
    let Outcome { counts, root_of_trust, ref warnings, ref grounds, .. } = *outcome;
    let known = Known { counts, root_of_trust, warnings: warnings.rows(), grounds, log };
    postcard::to_allocvec(&known).ok()
}

pub fn state(inquiry: &Inquiry<'_>, end: End, known: &[u8]) -> Option<Vec<u8>> {
    let (instance, witnessed_at) = inquiry.outcome.instance.zip(inquiry.outcome.witnessed_at)?;
    let subject = Subject { end, instance, witnessed_at, trust: inquiry.trust.to_json() };
    Some([HEADER, &postcard::to_allocvec(&subject).ok()?, known].concat())
}

/// A state that has its fingerprint, and that holds under the present trust file.
pub struct Carried<'s> {
    subject: Subject,
    known: Known<Grounds, Log<'s>>,
    earlier: Earlier,
}

impl<'s> Carried<'s> {
    pub fn read(state: &EarlierState, trust: &Trust<'_>) -> Result<Self, Unreadable> {
        let fault = |problem: &str| Unreadable::Held {
            name: printable(&state.name),
            problem: problem.into(),
        };
        if Digest::of(&state.bytes) != state.fingerprint {
            return Err(fault(
                "it does not have that fingerprint: it was changed, or is of another verdict",
            ));
        }
        let read = state.bytes.strip_prefix(HEADER).and_then(|rest| {
            let (subject, rest) = postcard::take_from_bytes::<Subject>(rest).ok()?;
            let (known, rest) = postcard::take_from_bytes(rest).ok()?;
            rest.is_empty().then_some((subject, known))
        });
        let (subject, known) = read.ok_or_else(|| {
            fault("it is not a verdict's state of a version that this program reads; verify a whole export")
        })?;

        let [then, now] =
            [&subject.trust, &trust.to_json()].map(|it| serde_json::from_slice(it).ok());
        let listed = trust.gec_instance_ids;
        let is_listed = listed.is_empty() || listed.iter().any(|id| id == subject.instance);
        let Some((then, now)) =
            then.zip(now).filter(|(then, now)| is_listed && only_adds(then, now))
        else {
            return Err(fault(
                "the trust file has since dropped, revoked or changed something that this verdict \
                 could rest on; verify a whole export",
            ));
        };
        let earlier = Earlier {
            entries: subject.end.head.size,
            witnessed_at: subject.witnessed_at.to_string(),
            fingerprint: state.fingerprint.to_string(),
            trust_has_grown: then != now,
        };
        Ok(Self { subject, known, earlier })
    }

    pub fn entries(&self) -> u64 {
        self.earlier.entries
    }

    pub fn restore(self, outcome: &mut Outcome, log: &mut Log<'s>) {
        let Known { counts, root_of_trust, warnings, grounds, log: earlier } = self.known;
        (outcome.counts, outcome.root_of_trust, outcome.grounds) = (counts, root_of_trust, grounds);
        outcome.warnings = Remarks::from_rows(warnings);
        (outcome.instance, outcome.earlier) = (Some(self.subject.instance), Some(self.earlier));
        log.carry_on(earlier, self.subject.end);
    }
}

/// Whether `now` differs only by more items in its lists. A revocation or a withdrawal is a new
/// member, so it does not pass.
fn only_adds(then: &Value, now: &Value) -> bool {
    match (then, now) {
        (Value::Array(then), Value::Array(now)) => {
            then.iter().all(|old| now.iter().any(|new| only_adds(old, new)))
        }
        (Value::Object(then), Value::Object(now)) => {
            then.len() == now.len()
                && then
                    .iter()
                    .all(|(name, old)| now.get(name).is_some_and(|new| only_adds(old, new)))
        }
        _ => then == now,
    }
}

/// For a record, which has a JSON form and no other.
pub mod as_json {
    use gec_records::json::{Decode, Encode, Json};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(record: &impl Encode, to: S) -> Result<S::Ok, S::Error> {
        record.to_json().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: for<'a> Decode<'a>>(
        from: D,
    ) -> Result<T, D::Error> {
        let text = Vec::<u8>::deserialize(from)?;
        Json::assume_canonical(&text).map_err(Error::custom)?.decode().map_err(Error::custom)
    }
}

/// For a list of records.
pub mod each_as_json {
    use gec_records::json::{Decode, Encode, Json};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(records: &[impl Encode], to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(records.iter().map(Encode::to_json))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: for<'a> Decode<'a>>(
        from: D,
    ) -> Result<Vec<T>, D::Error> {
        let read = |text: Vec<u8>| {
            Json::assume_canonical(&text).map_err(Error::custom)?.decode().map_err(Error::custom)
        };
        Vec::deserialize(from)?.into_iter().map(read).collect()
    }
}
