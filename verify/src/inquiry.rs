//! One verification under way: whom it trusts, where it stands, and what it has found.

use std::fmt::Display;

use gec_records::Time;
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::json::Json;
use gec_records::key::KeyId;
use gec_records::signature::{Field, Label, Signature};

use crate::assurance::Grounds;
use crate::finding::{Code, Disclosure, Place, Remarks};
use crate::signed::{Batch, Demand, Signatory};
use crate::verdict::{Counts, Earlier, Period};
use crate::workers::Workers;

/// The key of the GEC and that of its verifier take turns, and either can change.
const OPEN_BATCHES: usize = 4;

/// How much of the log is in view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    Whole,
    /// A package: its sessions, and the entries that every package holds.
    Scope,
    /// An export of a period: each entry of that, and the context.
    Period,
}

pub(crate) struct Outcome {
    pub extent: Extent,
    pub findings: Remarks<Code>,
    pub warnings: Remarks<Disclosure>,
    pub counts: Counts,
    pub root_of_trust: RootOfTrust,
    pub instance: Option<KeyId>,
    pub witnessed_at: Option<Time>,
    pub has_package: bool,
    pub grounds: Grounds,
    /// Whether the record is the newest, and as of when, if the reader fetched a checkpoint.
    pub newest: Option<(bool, Time)>,
    /// The files of fetched checkpoints that the record cannot be held against, and why.
    pub uncompared: Vec<(String, &'static str)>,
    /// The reader's acknowledgements of entries that the record leaves out.
    pub acknowledgements_left_out: u64,
    pub period: Option<Period>,
    /// The verdict that this one carries on from.
    pub earlier: Option<Earlier>,
    /// What a later verdict can carry on from, if the reader asked for it.
    pub state: Option<Vec<u8>>,
}

pub(crate) struct Inquiry<'t> {
    pub trust: Trust<'t>,
    pub outcome: Outcome,
    /// The entry that is being checked.
    pub entry: Option<u64>,
    /// The file that holds the entries.
    file: Place,
    /// One for each of the keys that signed last.
    batches: Vec<Batch>,
    workers: Workers,
}

impl<'t> Inquiry<'t> {
    pub fn new(trust: Trust<'t>, extent: Extent, file: &str) -> Self {
        let outcome = Outcome {
            extent,
            findings: Remarks::default(),
            warnings: Remarks::default(),
            counts: Counts::default(),
            root_of_trust: RootOfTrust::None,
            instance: None,
            witnessed_at: None,
            has_package: false,
            grounds: Grounds::default(),
            newest: None,
            uncompared: Vec::new(),
            acknowledgements_left_out: 0,
            period: None,
            earlier: None,
            state: None,
        };
        Self {
            trust,
            outcome,
            entry: None,
            file: Place::file(file),
            batches: Vec::new(),
            workers: Workers::start(),
        }
    }

    pub fn sees_all(&self) -> bool {
        self.outcome.extent == Extent::Whole
    }

    /// How many entries an earlier verdict speaks for.
    pub fn settled(&self) -> u64 {
        self.outcome.earlier.as_ref().map_or(0, |earlier| earlier.entries)
    }

    pub fn fail(&mut self, code: Code, message: impl Display) {
        self.outcome.findings.add(code, self.place(self.entry), message);
    }

    pub fn fail_at(&mut self, entry: u64, code: Code, message: impl Display) {
        self.outcome.findings.add(code, self.place(Some(entry)), message);
    }

    pub fn fail_in(&mut self, file: &str, code: Code, message: impl Display) {
        self.outcome.findings.add(code, Place { entry: self.entry, ..Place::file(file) }, message);
    }

    pub fn require(&mut self, holds: bool, code: Code, otherwise: impl Display) {
        if !holds {
            self.fail(code, otherwise);
        }
    }

    /// Fails once for each named field that does not agree with `source`.
    pub fn compare(&mut self, code: Code, source: &str, fields: &[(&str, bool)]) {
        for (field, agrees) in fields {
            self.require(*agrees, code, format_args!("`{field}` does not agree with {source}"));
        }
    }

    /// The value, or a finding that gives the error.
    pub fn accept<T>(&mut self, code: Code, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|error| self.fail(code, error)).ok()
    }

    pub fn warn(&mut self, code: Disclosure, message: impl Display) {
        self.outcome.warnings.add(code, Place { entry: self.entry, file: None }, message);
    }

    pub fn warn_at(&mut self, entry: u64, code: Disclosure, message: impl Display) {
        self.outcome.warnings.add(code, Place { entry: Some(entry), file: None }, message);
    }

    /// Checks a signature on another thread. `bytes` is the size of what `check` holds.
    pub fn defer(
        &mut self,
        bytes: usize,
        check: impl FnOnce() -> Result<(), (Code, String)> + Send + 'static,
    ) {
        self.outcome.counts.signatures += 1;
        let place = self.place(self.entry);
        self.workers.run(bytes, move |found| {
            if let Err((code, message)) = check() {
                found.add(code, place, message);
            }
        });
    }

    /// Requires that `by` signed `record` in `field`. `code` is the finding if it did not.
    pub fn signed(&mut self, record: Json<'_>, field: Field, by: &Signatory, code: Code) {
        self.outcome.counts.signatures += 1;
        self.outcome.counts.signed_records += 1;
        let open = self.batches.iter().position(|batch| batch.by == *by);
        let mut batch = open.map_or_else(|| Batch::new(*by), |index| self.batches.remove(index));
        batch.push(record, Demand { entry: self.entry, field, code });
        if batch.is_full() {
            self.send(batch.take());
        }
        self.batches.push(batch);
        if self.batches.len() > OPEN_BATCHES {
            let oldest = self.batches.remove(0);
            self.send(oldest);
        }
    }

    /// Requires the signature of a verifier that the trust file lists.
    pub fn countersigned(&mut self, record: Json<'_>, code: Code) {
        let field = Field::KiaVerifier;
        let Some(signature) = self.accept(code, Signature::find(record, field)) else { return };
        let id = signature.key_id;
        let trusted = self.trust.verifier_keys.iter().find(|key| key.id() == id);
        match trusted {
            Some(key) => self.signed(record, field, &Signatory::new(key, Label::Kia), code),
            None => self.fail(code, format_args!("key {id} is not a verifier in the trust file")),
        }
    }

    pub fn finish(mut self) -> Outcome {
        std::mem::take(&mut self.batches).into_iter().for_each(|batch| self.send(batch));
        self.outcome.findings.merge(self.workers.finish());
        self.outcome
    }

    fn send(&mut self, batch: Batch) {
        let file = self.file.clone();
        self.workers.run(batch.bytes(), move |found| batch.check(&file, found));
    }

    fn place(&self, entry: Option<u64>) -> Place {
        Place { entry, ..self.file.clone() }
    }
}
