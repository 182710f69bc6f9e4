//! Typed operations, and their typed results. No JSON tree is built on the way.

use gec_records::json::{self, Encode, Json, List, Omit, Text};
use gec_records::jws::{self, TokenType};
use gec_records::key::KeyId;
use gec_records::outcome::{Acknowledgement, Outcome};
use gec_records::request::{Mark, Operation, OperationType};
use serde_json::value::RawValue;

use crate::error::{unsendable, untrusted};
use crate::{Caller, Error, new_uuid};

/// A repeated read gets no rows, and a new one does no harm. So each try signs these afresh.
pub(crate) const READS: [OperationType; 3] =
    [OperationType::Read, OperationType::ReadPersonalData, OperationType::ListEscalations];

/// The operations of one request. They run in order, and each has its own result.
#[derive(Debug, Clone, Default)]
pub struct Batch {
    operations: Array,
    marks: Array,
    changes_something: bool,
}

/// A JSON array in canonical form, which grows. It has no text while it is empty.
#[derive(Debug, Clone, Default)]
struct Array {
    text: Vec<u8>,
    length: usize,
}

impl Array {
    fn push(&mut self, element: &dyn Encode) {
        self.text.pop();
        self.text.push(if self.length == 0 { b'[' } else { b',' });
        let _a_vector_is_never_full = element.encode(&mut self.text);
        self.text.push(b']');
        self.length += 1;
    }

    fn json(&self) -> Result<Omit<Json<'_>>, Error> {
        let json = (self.length > 0).then(|| Json::assume_canonical(&self.text));
        json.transpose().map(Omit).map_err(unsendable)
    }
}

impl Batch {
    pub fn of(operation: &Operation<'_>) -> Self {
        let mut batch = Self::default();
        batch.push(operation);
        batch
    }

    pub fn push(&mut self, operation: &Operation<'_>) {
        self.operations.push(operation);
        self.changes_something |= !READS.contains(&operation.kind());
    }

    /// Adds an operation that holds personal data of `subject`. `fields` are JSON Pointers into
    /// its arguments, such as `/metadata/customer`.
    pub fn push_personal(&mut self, operation: &Operation<'_>, subject: &str, fields: &[&str]) {
        let fields: Vec<_> = fields.iter().map(|field| Text::new(field)).collect();
        let (subject, fields) = (Text::new(subject), List::new(&fields));
        self.marks.push(&Mark { operation: self.len() as u64, subject, fields });
        self.push(operation);
    }

    pub fn len(&self) -> usize {
        self.operations.length
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn only_reads(&self) -> bool {
        !self.changes_something
    }

    pub(crate) fn sign(
        &self,
        caller: &Caller,
        instance: KeyId,
        sign_in: Option<&str>,
    ) -> Result<Request, Error> {
        let operations = self.operations.json()?.0.ok_or(unsendable("it has no operation"))?;
        let mut claims = Vec::with_capacity(self.operations.text.len() + 256);
        let members: &mut [(&str, &dyn Encode)] = &mut [
            ("aud", &instance),
            ("iat", &gec_os::now().seconds()),
            ("jti", &new_uuid()),
            ("operations", &operations),
            ("personal_data", &self.marks.json()?),
            ("sign_in", &Omit(sign_in.map(Text::new))),
        ];
        json::object(&mut claims, members).map_err(unsendable)?;
        let claims = Json::assume_canonical(&claims).map_err(unsendable)?;
        let token = jws::token(TokenType::Request, Some(caller.id), &claims, &caller.signer);
        Ok(Request { token, operations: self.len() })
    }
}

/// A batch that has been signed.
#[derive(Debug, Clone)]
pub struct Request {
    pub(crate) token: String,
    pub(crate) operations: usize,
}

/// The answer to a request, signed by an attested key.
#[derive(Debug)]
pub struct Acknowledged {
    pub(crate) canonical: Vec<u8>,
    pub(crate) rows: Option<Box<RawValue>>,
}

impl Acknowledged {
    pub fn acknowledgement(&self) -> Result<Acknowledgement<'_>, Error> {
        Json::assume_canonical(&self.canonical).map_err(untrusted)?.decode().map_err(untrusted)
    }

    /// The result of each operation. A refusal is an error, and never an [`Outcome::Refused`].
    pub fn outcomes(&self) -> Result<impl Iterator<Item = Result<Outcome<'_>, Error>>, Error> {
        let results = self.acknowledgement()?.results.elements();
        Ok(results.map(|result| match result.decode().map_err(untrusted)? {
            Outcome::Refused(refusal) => Err(Error::Refused {
                code: refusal.code.to_string(),
                detail: refusal.detail.to_string(),
                acknowledged: true,
            }),
            outcome => Ok(outcome),
        }))
    }

    pub fn outcome(&self, index: usize) -> Result<Outcome<'_>, Error> {
        self.outcomes()?.nth(index).ok_or_else(|| untrusted("an operation has no result"))?
    }

    /// What the host sent beside each result, as JSON. It is not signed.
    pub fn rows(&self) -> &str {
        self.rows.as_deref().map_or("null", RawValue::get)
    }
}
