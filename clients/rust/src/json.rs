//! Operations and their results as JSON values.

use serde_json::Value;

use crate::batch::READS;
use crate::error::{refused, untrusted};
use crate::{Caller, Client, Error, Extras};

/// An acknowledgement whose signature has been checked.
#[derive(Debug, Clone)]
pub struct Answer {
    pub acknowledgement: Value,
    /// What the host sent beside each result. It is not signed as a whole; each row has its hashes.
    pub rows: Value,
}

impl Answer {
    /// The result of one operation, less the name of its kind, or its refusal.
    pub fn result(&self, index: usize) -> Result<&Value, Error> {
        match self.acknowledgement["results"][index]
            .as_object()
            .and_then(|result| result.iter().next())
        {
            Some((kind, refusal)) if kind == "refused" => Err(refused(refusal, true)),
            Some((_, result)) => Ok(result),
            None => Err(untrusted("an operation has no result")),
        }
    }
}

impl Client {
    pub(crate) fn sign(
        &self,
        caller: &Caller,
        operations: &[Value],
        personal_data: &[Value],
    ) -> Result<String, Error> {
        let sign_in = self.sign_in_of(caller);
        caller.sign_with(
            self.attestation()?.instance,
            operations,
            &Extras { personal_data, sign_in },
        )
    }

    /// One operation, and its result.
    pub fn call(&self, caller: &Caller, operation: Value) -> Result<Value, Error> {
        self.batch(caller, &[operation])?.result(0).cloned()
    }

    pub fn batch(&self, caller: &Caller, operations: &[Value]) -> Result<Answer, Error> {
        self.batch_marked(caller, operations, &[])
    }

    /// As [`Self::batch`], with marks that say whose personal data the operations hold.
    pub fn batch_marked(
        &self,
        caller: &Caller,
        operations: &[Value],
        personal_data: &[Value],
    ) -> Result<Answer, Error> {
        let sign = || self.sign(caller, operations, personal_data);
        let only_reads =
            |operation: &Value| READS.iter().any(|kind| operation.get(kind.as_str()).is_some());
        match operations.iter().all(only_reads) {
            true => self.retry(|| self.send_once(&sign()?)),
            false => self.send(&sign()?),
        }
    }

    /// Sends a signed request until it is acknowledged, or our patience ends.
    pub fn send(&self, token: &str) -> Result<Answer, Error> {
        self.retry(|| self.send_once(token))
    }

    pub fn send_once(&self, token: &str) -> Result<Answer, Error> {
        let acknowledged = self.exchange(token)?;
        Ok(Answer {
            acknowledgement: serde_json::from_slice(&acknowledged.canonical).map_err(untrusted)?,
            rows: serde_json::from_str(acknowledged.rows()).map_err(untrusted)?,
        })
    }
}
