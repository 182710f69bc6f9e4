//! What an honest host does with data keys and expired payloads.

use std::collections::HashMap;

use gec_records::entry::{Entry, Payload};
use gec_records::envelope::{DataKey, Purpose};
use gec_records::event::EventType;
use gec_records::json::Encode;
use gec_records::outcome::Code;
use gec_records::retention::Stub;
use gec_records::wire::{Command, KEYS_AT_ONCE};
use serde_json::{Value, json};

use crate::{Bench, Logged, Refusal, sign};

fn read(line: &[u8]) -> DataKey<'_> {
    DataKey::from_line(line).expect("the enclave wrote it")
}

fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().expect("it has 8 bytes"))
}

impl Logged {
    /// Deletes the payload, citing the entry at `expired_by`. `kind` stays.
    pub fn expire(&mut self, expired_by: u64) {
        let entry = Entry::from_line(&self.line).unwrap();
        self.line = Stub::of(&entry, &entry.check().unwrap(), expired_by).to_json();
        self.entry = serde_json::from_slice(&self.line).unwrap();
    }

    pub fn has_expired(&self) -> bool {
        self.entry["payload"].is_null()
    }
}

impl Bench {
    /// Sends one operation with marks, or other claims. Returns its result.
    pub fn call_with(
        &mut self,
        caller: &str,
        operation: Value,
        claims: Value,
    ) -> Result<Value, Refusal> {
        let claims = crate::merged(self.claims(&[operation]), claims);
        let token = sign("gec-request+jwt", caller, &self.key_of(caller), &claims);
        Ok(self.send(&token)?["results"][0].take())
    }

    /// The vault's keys for one purpose.
    pub fn keys_for(&self, purpose: Purpose) -> Vec<Vec<u8>> {
        self.vault.iter().filter(|line| read(line).purpose == purpose).cloned().collect()
    }

    /// What the envelopes of an entry hold, as far as the vault has their keys.
    pub fn originals(&self, logged: &Logged) -> Vec<Value> {
        let entry = Entry::from_line(&logged.line).unwrap();
        let payload: Payload<'_> = entry.payload.decode().unwrap();
        let mut originals = Vec::new();
        for envelope in payload.envelopes.0.iter().flat_map(|list| list.iter()) {
            let mut keys = self.vault.iter().map(|line| read(line));
            let Some(key) = keys.find(|key| key.id() == envelope.key_id) else { continue };
            let mut plain = Vec::new();
            let opened = envelope.open(&key, entry.entry_id, entry.sequence, &mut plain).unwrap();
            originals.extend(
                opened.iter().map(|o| serde_json::from_slice::<Value>(&o.to_json()).unwrap()),
            );
        }
        originals
    }

    pub(crate) fn destroy_keys(&mut self, kind: EventType, record: &Value) {
        let ids = match kind {
            EventType::DataKeysExpired => record["key_ids"].clone(),
            EventType::Redaction | EventType::ErasureCompleted | EventType::LegalHoldReleased => {
                json!([record["key_id"]])
            }
            _ => return,
        };
        let id_of = |line: &[u8]| serde_json::from_slice(&read(line).id().to_json()).unwrap();
        self.vault.retain(|line| !ids.as_array().unwrap().contains(&id_of(line)));
    }

    /// Hands back the secrets that the enclave does not keep over a boot.
    pub fn offer_keys(&mut self) {
        let keys = [Purpose::Hold, Purpose::Totp, Purpose::Member].map(|it| self.keys_for(it));
        for some in keys.concat().chunks(KEYS_AT_ONCE) {
            self.command(Command::OfferKeys { keys: &some.join(&b'\n') }).unwrap();
        }
    }

    /// Hands back the intent of each escalation that is not resolved, with its whole call.
    pub fn offer_intents(&mut self) {
        let (mut intents, mut waiting) = (HashMap::new(), HashMap::new());
        for logged in self.entries.iter().filter(|logged| !logged.has_expired()) {
            let session = logged.session();
            match logged.kind {
                EventType::IdpSubmitted => _ = intents.insert(session, logged.line.clone()),
                EventType::HemTriggered => _ = waiting.insert(session, logged.clone()),
                EventType::HemResolved | EventType::SessionClosing => _ = waiting.remove(&session),
                _ => {}
            }
        }
        for (session, raised) in waiting {
            let call = self.originals(&raised).into_iter().find(|it| it["kind"] == "CALL");
            let call = &call.map(|it| crate::canonical(&it["value"])).unwrap_or_default();
            let offered = intents
                .get(&session)
                .map(|entry| self.command(Command::OfferIntent { entry, call }));
            assert!(offered.and_then(Result::err).is_none_or(|it| it.code == Code::NotFound));
        }
    }

    /// The keys that an erasure is about.
    pub fn keys_to_erase(&self, erasure: &[u8]) -> Vec<Vec<u8>> {
        let asked = read(erasure);
        let is_theirs = |key: DataKey<'_>| {
            let is_same = |tag| asked.subjects.iter().any(|own| own == tag);
            key.entry_id.0.is_some()
                && key.sequence <= asked.sequence
                && key.subjects.iter().any(is_same)
        };
        self.vault.iter().filter(|line| is_theirs(read(line))).cloned().collect()
    }

    pub(crate) fn finish_erasures(&mut self) {
        for erasure in &self.keys_for(Purpose::Erasure) {
            let keys = &self.keys_to_erase(erasure).join(&b'\n');
            self.command(Command::Redact { erasure, keys }).unwrap();
            let withheld = self.keys_to_erase(erasure).len() as u64;
            self.command(Command::FinishErasure { erasure, withheld }).unwrap();
        }
    }

    /// Shows the enclave every key and entry, and deletes what it lets go. Returns how many
    /// payloads that was.
    pub fn expire(&mut self) -> usize {
        let keys = &self.vault.join(&b'\n');
        self.command(Command::ExpireKeys { keys }).unwrap();
        self.command(Command::BeginExpiry).unwrap();
        let mut due = Vec::new();
        for place in 0..self.entries.len() {
            let logged = self.entries[place].clone();
            if !logged.has_expired() {
                let until = self.command(Command::Expire { entries: &logged.line }).unwrap();
                due.extend((number(&until) == 0).then_some(place));
            }
        }
        let evidence = self.command(Command::FinishExpiry).unwrap();
        self.settle();
        due.iter().for_each(|place| self.entries[*place].expire(number(&evidence)));
        due.len()
    }
}
