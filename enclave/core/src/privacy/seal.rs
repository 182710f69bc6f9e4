//! Makes data keys, and puts an entry's originals in envelopes under them.

use gec_records::buffer::Write;
use gec_records::envelope::{DataKey, Purpose, SubjectTag};
use gec_records::event::EventType;
use gec_records::json::{Encode, List, Omit};
use gec_records::{Bytes, Uuid};

use super::Originals;
use super::scrub::{CALL, Item, WHOLE_RECORD};
use crate::Platform;
use crate::log::Gec;
use crate::refusal::Result;
use crate::scratch::Array;

impl<P: Platform> Gec<'_, P> {
    /// A key for the next entry. The host gets it only through [`Self::hand_to_vault`].
    pub fn new_key<'k>(&mut self, purpose: Purpose, subjects: List<'k, SubjectTag>) -> DataKey<'k> {
        DataKey {
            key: Bytes(self.random.bytes()),
            purpose,
            created_at: self.now,
            sequence: self.state.head().chain.size(),
            entry_id: Omit::NONE,
            session: Omit::NONE,
            subjects,
        }
    }

    /// Comes before an operation that makes a key has had any effect.
    pub fn check_vault(&self) -> Result {
        require!(
            !self.memory.vault_is_closed,
            Unavailable,
            "the vault can store no key just now, so nothing that holds personal data or a secret \
             is taken; send it again later, or without"
        );
        Ok(())
    }

    pub fn hand_to_vault(&mut self, key: &DataKey<'_>) -> Result {
        self.check_vault().and_then(|()| self.put_key(key))
    }

    fn put_key(&mut self, key: &DataKey<'_>) -> Result {
        key.encode(self.keys)?;
        Ok(self.keys.put(b"\n")?)
    }

    /// One envelope for each subject, so that erasing one person leaves the others.
    pub fn seal(
        &mut self,
        originals: &Originals<P::Buffer>,
        kind: EventType,
        entry_id: Uuid,
        session: Option<u64>,
    ) -> Result<Array<P::Buffer>> {
        let mut envelopes = Array::default();
        for group in 0..=CALL {
            let plain = Array::<P::Buffer>::of(originals.of(group, Item::Original))?;
            if plain.size() == 0 {
                continue;
            }
            let groups = if group == CALL { 0..=CALL } else { group..=group };
            let tags = groups.flat_map(|group| originals.of(group, Item::Tag));
            let mut subjects = Array::<P::Buffer>::of(tags)?;
            let mut marked = (0..).zip(&self.marks.subjects);
            marked.try_for_each(|(place, tag)| match originals.is_of(group, place) {
                true => subjects.push(tag),
                false => Ok(()),
            })?;
            let purpose = match kind {
                _ if group == WHOLE_RECORD => Purpose::Record,
                EventType::PrincipalRegistered => Purpose::Pseudonym,
                EventType::MemberAdded | EventType::EndUserMet => Purpose::Member,
                _ => Purpose::PersonalData,
            };
            let key = DataKey {
                entry_id: entry_id.into(),
                session: Omit(session),
                ..self.new_key(purpose, subjects.read()?)
            };
            self.put_key(&key)?;
            let (nonce, mut plain) = (self.random.bytes(), plain.into_buffer());
            key.seal(nonce, &mut plain, |envelope| envelopes.push(envelope))??;
        }
        self.sealed_bytes = self.sealed_bytes.saturating_add(envelopes.size());
        Ok(envelopes)
    }
}
