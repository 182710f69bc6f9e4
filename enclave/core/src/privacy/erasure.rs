//! Erasure by destroying keys (ACGP-5 8.4), and the legal holds that block it.
//!
//! The core keeps no table of subjects. The vault finds a subject's keys, and the core believes
//! each because its id, which the log holds, is a hash over its subjects.

use gec_records::Bytes;
use gec_records::Uuid;
use gec_records::entry::lines;
use gec_records::envelope::{DataKey, Purpose, SubjectTag};
use gec_records::event::Event;
use gec_records::event::privacy::*;
use gec_records::json::{List, Text};
use gec_records::outcome::{Code, Created, Erased, Outcome};
use gec_records::request::{Erase, PlaceLegalHold, ReleaseLegalHold};
use gec_records::wire::KEYS_AT_ONCE;

use super::marks::subject_tag;
use crate::Platform;
use crate::limits::{ERASURES, LEGAL_HOLDS, REASON_CHARACTERS};
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, room};
use crate::request::Caller;
use crate::scratch::check_text;
use crate::state::{Erasure, Hold};

/// Reads the keys that the host shows.
pub(super) fn shown(keys: &[u8]) -> Result<impl Iterator<Item = DataKey<'_>>> {
    require!(lines(keys).count() <= KEYS_AT_ONCE, RequestTooLarge, "at most {KEYS_AT_ONCE} keys");
    let read = |line| DataKey::from_line(line).or_refuse(Code::RecordInvalid, "a data key");
    lines(keys).try_for_each(|line| read(line).map(drop))?;
    Ok(lines(keys).filter_map(|line| DataKey::from_line(line).ok()))
}

impl<P: Platform> Gec<'_, P> {
    pub fn take_keys(&mut self, keys: &[u8]) -> Result {
        shown(keys)?.for_each(|key| self.memory.take_key(self.state, &key));
        self.memory.members.take_stock(self.state, self.now);
        Ok(())
    }

    /// A hold whose subject the host has not handed back may be on anyone.
    pub(super) fn hold_on(&self, subjects: List<'_, SubjectTag>) -> Option<(&Uuid, &Hold)> {
        self.state.holds.iter().find(|(id, _)| {
            self.memory.held.get(id).is_none_or(|held| subjects.iter().any(|tag| tag == *held))
        })
    }

    pub fn place_hold(
        &mut self,
        caller: &Caller<'_>,
        PlaceLegalHold { subject, reason }: PlaceLegalHold<'_>,
    ) -> Result<Outcome<'static>> {
        check_text(reason, "reason", REASON_CHARACTERS)?;
        room(self.state.holds.len(), LEGAL_HOLDS, "legal holds")?;
        subject.0.map(|subject| self.marks.add_subject(subject)).transpose()?;
        let tag = subject.0.map(subject_tag);
        let key = tag.map(|_| self.new_key(Purpose::Hold, List::new(tag.as_slice())));
        key.as_ref().map_or(Ok(()), |key| self.hand_to_vault(key))?;
        let (hold_id, key_id) = (self.new_id(), key.map(|key| key.id()));
        let placed = LegalHoldPlaced { hold_id, key_id, reason, placed_by: caller.id };
        self.record(None, Event::LegalHoldPlaced(placed))?;
        key.inspect(|key| self.memory.take_key(self.state, key));
        Ok(Outcome::Created(Created { id: hold_id }))
    }

    pub fn release_hold(
        &mut self,
        caller: &Caller<'_>,
        ReleaseLegalHold { hold_id, reason }: ReleaseLegalHold<'_>,
    ) -> Result {
        check_text(reason, "reason", REASON_CHARACTERS)?;
        let hold = self.state.holds.get(&hold_id);
        let hold = hold.ok_or_else(|| refusal!(NotFound, "there is no legal hold {hold_id}"))?;
        let key_id = hold.key_id.map(Bytes);
        let released = LegalHoldReleased { hold_id, key_id, reason, released_by: caller.id };
        self.record(None, Event::LegalHoldReleased(released))
    }

    pub fn request_erasure(
        &mut self,
        caller: &Caller<'_>,
        Erase { subject, reason }: Erase<'_>,
    ) -> Result<Outcome<'static>> {
        check_text(reason, "reason", REASON_CHARACTERS)?;
        self.marks.add_subject(subject)?;
        let tags = [subject_tag(subject)];
        if let Some((id, hold)) = self.hold_on(List::new(&tags)) {
            let is_lost = hold.key_id.is_some() && !self.memory.held.contains_key(id);
            let doubt = if is_lost { ", whose subject the vault has lost," } else { "" };
            return Err(refusal!(LegalHold, "legal hold {id}{doubt} blocks it: {}", hold.reason));
        }
        room(self.state.erasures.len(), ERASURES, "unfinished erasures")?;
        self.check_room_to_finish()?;
        let key = self.new_key(Purpose::Erasure, List::new(&tags));
        self.hand_to_vault(&key)?;
        let (erasure_id, key_id) = (self.new_id(), key.id());
        let asked = ErasureRequested { erasure_id, key_id, reason, requested_by: caller.id };
        self.record(None, Event::ErasureRequested(asked))?;
        Ok(Outcome::Erased(Erased { erasure_id }))
    }

    fn erasure<'k>(&self, line: &'k [u8]) -> Result<(Uuid, Erasure, DataKey<'k>)> {
        let key = DataKey::from_line(line).or_refuse(Code::RecordInvalid, "the erasure's key")?;
        let key_id = key.id().0;
        let found = self.state.erasures.iter().find(|(_, erasure)| erasure.key_id == key_id);
        let (id, erasure) = found.or_refuse(Code::NotFound, "no such erasure is pending")?;
        Ok((*id, erasure.clone(), key))
    }

    pub fn redact(&mut self, erasure: &[u8], keys: &[u8]) -> Result {
        let (erasure_id, Erasure { reason, .. }, asked) = self.erasure(erasure)?;
        let is_theirs = |key: DataKey<'_>| {
            key.entry_id.0.is_some()
                && key.sequence <= asked.sequence
                && key.subjects.iter().any(|tag| asked.subjects.iter().any(|own| own == tag))
        };
        require!(shown(keys)?.all(is_theirs), RecordInvalid, "a key is not of the erased subject");
        for key in shown(keys)? {
            let Some(entry_id) = key.entry_id.0.filter(|_| self.hold_on(key.subjects).is_none())
            else {
                continue;
            };
            let redaction = Redaction {
                entry_id,
                entry_sequence: key.sequence,
                key_id: key.id(),
                erasure_id,
                redaction_timestamp: self.now,
                redaction_reason: Text::new(&reason),
                payload_status: PayloadStatus::KeyDestroyed,
                chain_integrity: ChainIntegrity::Preserved,
            };
            // With its session, so that a package of that session holds the proof.
            let session = key.session.0.filter(|n| (1..self.state.head().next_session).contains(n));
            self.record(session, Event::Redaction(redaction))?;
        }
        Ok(())
    }

    pub fn finish_erasure(&mut self, erasure: &[u8], keys_withheld: u64) -> Result {
        let (erasure_id, Erasure { keys_destroyed, .. }, key) = self.erasure(erasure)?;
        let completed = ErasureCompleted {
            erasure_id,
            key_id: key.id(),
            keys_destroyed,
            keys_withheld,
            completed_at: self.now,
        };
        self.record(None, Event::ErasureCompleted(completed))
    }
}
