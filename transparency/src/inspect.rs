//! Checks one receipt against one statement and one service key, offline.

use std::fmt;

use gec_os::keyfile::{PublicKeyError, parse_public};
use gec_records::key::{Algorithm, PublicKey};
use gec_records::scitt::{CoseError, EntryRule, Receipt, ReceiptError, Sign1, StatementDigests};
use minicbor::Decoder;

use crate::printable;

/// The unprotected header in which a Transparent Statement carries its receipts.
const RECEIPTS: i64 = 394;
const RFC9162_SHA256: i64 = 1;

#[derive(Debug, Clone, Copy, Default)]
pub struct Inspection<'a> {
    /// A receipt, or a Transparent Statement, of whose receipts one must hold.
    pub receipt: &'a [u8],
    /// It may be left out if `receipt` is a Transparent Statement.
    pub statement: Option<&'a [u8]>,
    /// The service's public key, in PEM, in DER or as a JWK.
    pub key: &'a [u8],
    /// Without one: `service-record` if there is a record, and else `statement-sha256`.
    pub entry_rule: Option<EntryRule>,
    pub service_record: Option<&'a [u8]>,
}

/// The input allows no verdict.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("the service's key cannot be read: {0}")]
    Key(#[from] PublicKeyError),
    #[error("the receipt cannot be read: {0}")]
    Receipt(CoseError),
    #[error("the statement cannot be read: {0}")]
    Statement(CoseError),
    #[error("the receipt is not a Transparent Statement: give the statement too")]
    NoStatement,
    #[error("the entry rule `service-record` needs the service's record of the entry")]
    NoServiceRecord,
}

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Report {
    pub valid: bool,
    /// Why the receipt does not hold. It is empty when it does.
    pub findings: Vec<String>,
    pub not_checked: Vec<&'static str>,
    pub statement_hash: String,
    pub statement_issuer: Option<String>,
    pub statement_subject: Option<String>,
    /// The fields from here on describe the receipt that holds, or else the first.
    pub service: Option<String>,
    pub algorithm: Option<Algorithm>,
    /// 1 is an RFC 9162 tree, and 2 a CCF ledger.
    pub data_structure: Option<i64>,
    /// Only an RFC 9162 tree has one.
    pub entry_rule: Option<EntryRule>,
    /// The root that the service signed.
    pub root: Option<String>,
}

/// A receipt that can be read but does not hold gives a report that is not `valid`.
pub fn inspect(input: &Inspection<'_>) -> Result<Report, Unreadable> {
    let key = parse_public(input.key)?;
    let embedded = embedded_receipts(input.receipt).filter(|receipts| !receipts.is_empty());
    let statement = input.statement.or(embedded.is_some().then_some(input.receipt));
    let receipts = embedded.unwrap_or_else(|| vec![input.receipt]);
    let messages = receipts.iter().map(|receipt| match Sign1::parse(receipt) {
        Err(CoseError::Form) => Err(Unreadable::Receipt(CoseError::Form)),
        other => Ok(other.map(|message| message.protected).unwrap_or_default()),
    });
    let headers = messages.collect::<Result<Vec<_>, _>>()?;
    let statement = statement.ok_or(Unreadable::NoStatement)?;
    let statement = Sign1::parse(statement).map_err(Unreadable::Statement)?;
    let (rule, record) = match (input.entry_rule, input.service_record) {
        (Some(EntryRule::ServiceRecord), None) => return Err(Unreadable::NoServiceRecord),
        (None, Some(record)) => (EntryRule::ServiceRecord, record),
        (rule, record) => (rule.unwrap_or(EntryRule::StatementHash), record.unwrap_or_default()),
    };

    let check = Check { key, digests: StatementDigests::of(&statement), record };
    let results: Vec<_> = receipts.iter().map(|receipt| check.under(rule, receipt)).collect();
    let holding = results.iter().position(Result::is_ok);
    let header = headers[holding.unwrap_or(0)];
    let entry_rule = (header.data_structure == Some(RFC9162_SHA256)).then_some(rule);

    let failures = receipts.iter().zip(&results).filter(|_| holding.is_none());
    let findings =
        failures.filter_map(|(receipt, result)| Some(check.explain(receipt, result.err()?)));
    let not_checked = [
        (true, "the issuer's signature on the statement"),
        (true, "that the key is the service's, and that it shows everyone the same log"),
        (
            entry_rule == Some(EntryRule::PayloadHash),
            "the issuer: this rule binds only the payload",
        ),
        (holding.is_some() && receipts.len() > 1, "the statement's other receipts"),
    ];
    Ok(Report {
        valid: holding.is_some(),
        findings: findings.collect(),
        not_checked: not_checked.iter().filter(|(is, _)| *is).map(|(_, what)| *what).collect(),
        statement_hash: check.digests.statement.to_string(),
        statement_issuer: statement.protected.issuer.map(printable),
        statement_subject: statement.protected.subject.map(printable),
        service: header.issuer.map(printable),
        algorithm: header.algorithm,
        data_structure: header.data_structure,
        entry_rule,
        root: results.iter().flatten().next().map(ToString::to_string),
    })
}

struct Check<'a> {
    key: PublicKey,
    digests: StatementDigests,
    record: &'a [u8],
}

impl Check<'_> {
    fn under(&self, rule: EntryRule, receipt: &[u8]) -> Result<gec_records::Digest, ReceiptError> {
        Receipt::parse(receipt)?.verify(&self.key, &self.digests, rule, self.record)
    }

    /// Another rule is only ever suggested, since some bind less than the one that was asked for.
    fn explain(&self, receipt: &[u8], error: ReceiptError) -> String {
        match EntryRule::ALL.iter().find(|rule| self.under(**rule, receipt).is_ok()) {
            Some(rule) => format!("{error}; it would hold under the entry rule `{rule}`"),
            None => error.to_string(),
        }
    }
}

fn embedded_receipts(message: &[u8]) -> Option<Vec<&[u8]>> {
    let mut cbor = Decoder::new(message);
    cbor.tag().and_then(|_| cbor.array()).and_then(|_| cbor.bytes()).ok()?;
    for _ in 0..cbor.map().ok()?? {
        let label = cbor.probe().i64().ok();
        cbor.skip().ok()?;
        if label == Some(RECEIPTS) {
            return (0..cbor.array().ok()??).map(|_| cbor.bytes().ok()).collect();
        }
        cbor.skip().ok()?;
    }
    None
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.valid {
            true => "The receipt holds: the holder of this key has logged this statement.",
            false => "The receipt does not hold.",
        })?;
        let mut row = |name: &str, value: &str| write!(f, "\n  {name:<12} {value}");
        self.findings.iter().try_for_each(|finding| row("failed", finding))?;
        let tree = self.data_structure.map(|number| match number {
            RFC9162_SHA256 => "RFC 9162",
            2 => "CCF ledger",
            _ => "unknown",
        });
        let rows = [
            ("statement", Some(&*self.statement_hash)),
            ("issuer", self.statement_issuer.as_deref()),
            ("subject", self.statement_subject.as_deref()),
            ("service", self.service.as_deref()),
            ("algorithm", self.algorithm.map(Algorithm::as_str)),
            ("tree", tree),
            ("entry rule", self.entry_rule.map(EntryRule::as_str)),
            ("root", self.root.as_deref()),
        ];
        rows.iter().try_for_each(|(name, value)| value.map_or(Ok(()), |value| row(name, value)))?;
        self.not_checked.iter().try_for_each(|what| row("not checked", what))
    }
}
