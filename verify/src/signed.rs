//! Records that wait to have their signatures checked, in batches of one key.

use gec_records::json::Json;
use gec_records::key::{Ed25519, KeyId};
use gec_records::signature::{Field, Label, Signature};
use serde::{Deserialize, Serialize};

use crate::finding::{Code, Place, Remarks};
use crate::workers::JOB_BYTES;

const AT_ONCE: usize = 64;

/// A key, with the label that its signatures must carry.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Signatory {
    pub id: KeyId,
    pub key: Ed25519,
    pub label: Label,
}

impl Signatory {
    pub fn new(key: Ed25519, label: Label) -> Self {
        Self { id: key.id(), key, label }
    }
}

/// The signature that a record must have, and the finding if it does not.
pub(crate) struct Demand {
    pub entry: Option<u64>,
    pub field: Field,
    pub code: Code,
}

pub(crate) struct Batch {
    pub by: Signatory,
    text: String,
    /// Each with the end of its record in `text`.
    demands: Vec<(Demand, usize)>,
}

impl Batch {
    pub fn new(by: Signatory) -> Self {
        Self { by, text: String::new(), demands: Vec::new() }
    }

    pub fn push(&mut self, record: Json<'_>, demand: Demand) {
        self.text.push_str(record.as_str());
        self.demands.push((demand, self.text.len()));
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    pub fn is_full(&self) -> bool {
        self.demands.len() >= AT_ONCE || self.bytes() >= JOB_BYTES / 2
    }

    /// Leaves an empty batch of the same key.
    pub fn take(&mut self) -> Self {
        let text = String::with_capacity(self.bytes().min(JOB_BYTES));
        let demands = Vec::with_capacity(AT_ONCE);
        std::mem::replace(self, Self { by: self.by, text, demands })
    }

    /// `file` is where the records stand.
    pub fn check(self, file: &Place, found: &mut Remarks<Code>) {
        let Signatory { id, key, label } = self.by;
        let key = key.prepare();
        let mut fail = |demand: &Demand, code, message: String| {
            found.add(code, Place { entry: demand.entry, ..file.clone() }, message);
        };
        let mut start = 0;
        for (demand @ Demand { field, code, .. }, end) in &self.demands {
            let text = self.text.get(std::mem::replace(&mut start, *end)..*end).unwrap_or_default();
            let record = Json::assume_canonical(text.as_bytes()).unwrap_or(Json::NULL);
            match Signature::find(record, *field) {
                Err(error) => fail(demand, *code, error.to_string()),
                Ok(Signature { key_id, .. }) if key_id != id => {
                    fail(demand, *code, format!("`{field}` is by key {key_id}, not by {id}"));
                }
                Ok(signature @ Signature { label: given, .. }) => {
                    if given != label {
                        let message =
                            format!("`{field}` is labelled {given}, but its key is {label}");
                        fail(demand, Code::LabelMismatch, message);
                    }
                    if key.and_then(|key| signature.verify(record, &key)).is_err() {
                        fail(demand, *code, format!("`{field}` does not verify"));
                    }
                }
            }
        }
    }
}
