//! What this instance signed before: its earlier keys, and records that callers hand back.

use gec_records::json::{Decode, Json};
use gec_records::key::{Ed25519, KeyId};
use gec_records::outcome::{Code, EarlierKey, Outcome};
use gec_records::signature::{Field, Signature};

use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};

impl<P: Platform> Gec<'_, P> {
    /// One of this instance's keys that is not known to be compromised. The verifier's certificate
    /// has the last word on the newest, and the log remembers the rest.
    pub fn own_key(&self, id: KeyId) -> Option<Ed25519> {
        match self.identity.keys.iter().rev().find(|key| key.public_key.id() == id) {
            Some(certified) => (!certified.compromised).then_some(certified.public_key),
            None => self.state.earlier_keys.iter().find(|(own, _)| *own == id).map(|(_, key)| *key),
        }
    }

    pub fn tell_key(&self, id: KeyId) -> Result<Outcome<'static>> {
        let unknown =
            || refusal!(NotFound, "key {id} is not this instance's, or may be compromised");
        Ok(Outcome::Key(EarlierKey { public_key: self.own_key(id).ok_or_else(unknown)? }))
    }

    /// Reads a record that a caller hands back to us, and checks that this instance signed it.
    pub fn own_record<'a, T: Decode<'a>>(&self, record: Json<'a>) -> Result<T> {
        let signed = || {
            let signature = Signature::find(record, Field::Kernel).ok()?;
            let key = self.own_key(signature.key_id)?.prepare().ok()?;
            let alone =
                [Field::Gec, Field::KiaVerifier].iter().all(|f| record.get(f.as_str()).is_none());
            signature
                .verify(record, &key)
                .ok()
                .filter(|()| alone && signature.label == self.identity.label)
        };
        signed().or_refuse(Code::OperationInvalid, "the record is not one that this GEC signed")?;
        record.decode().or_refuse(Code::OperationInvalid, "the record is of another kind")
    }
}
