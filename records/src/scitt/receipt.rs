//! COSE Receipts (RFC 9942) for RFC 9162 trees and CCF ledgers.

use minicbor::Decoder;

use super::cose::{self, CoseError, Label, Sign1};
use crate::json::Json;
use crate::key::PublicKey;
use crate::merkle::{leaf_hash, root_from_path};
use crate::{Digest, Hasher};

pub(crate) const RFC9162_SHA256: i64 = 1;
const CCF_LEDGER_SHA256: i64 = 2;
pub(crate) const PROOFS: i64 = 396;
pub(crate) const INCLUSION: i64 = -1;
const MAX_PATH: usize = 64;

vocabulary! {
    /// What a service puts in its RFC 9162 tree for a statement. The standards leave this open.
    enum EntryRule {
        StatementHash = "statement-sha256",
        Statement = "statement",
        /// It leaves the issuer and the signature unbound.
        PayloadHash = "payload-sha256",
        /// A JSON record made by the service, whose `statement_sha256` is the statement's hash.
        ServiceRecord = "service-record",
    }
}

/// All that must be kept of a statement in order to check its receipt.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StatementDigests {
    pub statement: Digest,
    pub payload: Digest,
    as_leaf: Digest,
}

impl StatementDigests {
    pub fn of(statement: &Sign1<'_>) -> Self {
        let (mut plain, mut leaf) = (Hasher::default(), Hasher::default());
        leaf.update(&[0]);
        let _never_full = [&mut plain, &mut leaf].map(|hasher| statement.write_registered(hasher));
        let payload = Digest::of(statement.payload.unwrap_or_default());
        Self { statement: plain.finish(), payload, as_leaf: leaf.finish() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ReceiptError {
    #[error("the receipt is not valid: {0}")]
    Cose(#[from] CoseError),
    #[error("the receipt is for a kind of tree that is not supported")]
    DataStructure,
    #[error("the receipt has no usable inclusion proof")]
    Proof,
    #[error("the receipt is for another statement")]
    OtherStatement,
    #[error("the receipt's signature does not cover this statement under this key")]
    NotIncluded,
}

impl From<minicbor::decode::Error> for ReceiptError {
    fn from(_: minicbor::decode::Error) -> Self {
        Self::Proof
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Receipt<'a> {
    pub message: Sign1<'a>,
    proof: &'a [u8],
}

impl<'a> Receipt<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ReceiptError> {
        let message = Sign1::parse(bytes)?;
        let mut proofs = None;
        cose::each_member(message.unprotected, |label, value| match label {
            Label::Number(PROOFS) => cose::each_member(value, |kind, list| {
                proofs = proofs.or((kind == Label::Number(INCLUSION)).then_some(list));
                Ok(())
            }),
            _ => Ok(()),
        })?;
        let mut proofs = Decoder::new(proofs.ok_or(ReceiptError::Proof)?);
        proofs.array()?.filter(|count| *count > 0).ok_or(ReceiptError::Proof)?;
        Ok(Self { message, proof: proofs.bytes()? })
    }

    /// Checks that the service holding `key` has logged the statement, and returns the signed root.
    /// `service_record` matters only under [`EntryRule::ServiceRecord`].
    pub fn verify(
        &self,
        key: &PublicKey,
        statement: &StatementDigests,
        rule: EntryRule,
        service_record: &[u8],
    ) -> Result<Digest, ReceiptError> {
        let root = match self.message.protected.data_structure {
            Some(RFC9162_SHA256) => self.rfc9162_root(leaf(statement, rule, service_record)?)?,
            Some(CCF_LEDGER_SHA256) => self.ccf_root(statement.statement)?,
            _ => return Err(ReceiptError::DataStructure),
        };
        match self.message.verify(key, &root.0) {
            Ok(()) if self.message.payload.is_none_or(|attached| attached == root.0) => Ok(root),
            Ok(()) | Err(CoseError::Signature) => Err(ReceiptError::NotIncluded),
            Err(other) => Err(other.into()),
        }
    }

    /// The size of the tree and the statement's place in it, for an RFC 9162 tree.
    pub fn position(&self) -> Option<(u64, u64)> {
        let mut cbor = Decoder::new(self.proof);
        cbor.array()
            .ok()
            .filter(|_| self.message.protected.data_structure == Some(RFC9162_SHA256))?;
        cbor.u64().ok().zip(cbor.u64().ok())
    }

    fn rfc9162_root(&self, leaf: Digest) -> Result<Digest, ReceiptError> {
        let mut cbor = Decoder::new(self.proof);
        cbor.array()?.filter(|length| *length == 3).ok_or(ReceiptError::Proof)?;
        let (size, index) = (cbor.u64()?, cbor.u64()?);
        let mut path = heapless::Vec::<Digest, MAX_PATH>::new();
        for _ in 0..cbor.array()?.ok_or(ReceiptError::Proof)? {
            path.push(digest(&mut cbor)?).map_err(|_| ReceiptError::Proof)?;
        }
        root_from_path(leaf, index, size, path.into_iter()).map_err(|_| ReceiptError::Proof)
    }

    fn ccf_root(&self, statement: Digest) -> Result<Digest, ReceiptError> {
        let (mut leaf, mut path) = (None, None);
        cose::each_member(self.proof, |label, value| {
            match label {
                Label::Number(1) => leaf = Some(Decoder::new(value)),
                Label::Number(2) => path = Some(Decoder::new(value)),
                _ => {}
            }
            Ok(())
        })
        .map_err(|_| ReceiptError::Proof)?;
        let (mut leaf, mut path) = leaf.zip(path).ok_or(ReceiptError::Proof)?;
        leaf.array()?.filter(|length| *length == 3).ok_or(ReceiptError::Proof)?;
        let (transaction, evidence) = (digest(&mut leaf)?, Digest::of(leaf.str()?.as_bytes()));
        if digest(&mut leaf)? != statement {
            return Err(ReceiptError::OtherStatement);
        }
        let mut node = Digest::of_parts(&[&transaction.0, &evidence.0, &statement.0]);
        let steps = path.array()?.filter(|steps| *steps <= MAX_PATH as u64);
        for _ in 0..steps.ok_or(ReceiptError::Proof)? {
            path.array()?.filter(|length| *length == 2).ok_or(ReceiptError::Proof)?;
            let (is_left, sibling) = (path.bool()?, digest(&mut path)?);
            let (left, right) = if is_left { (sibling, node) } else { (node, sibling) };
            node = Digest::of_parts(&[&left.0, &right.0]);
        }
        Ok(node)
    }
}

fn leaf(
    statement: &StatementDigests,
    rule: EntryRule,
    record: &[u8],
) -> Result<Digest, ReceiptError> {
    Ok(match rule {
        EntryRule::StatementHash => leaf_hash(&statement.statement.0),
        EntryRule::Statement => statement.as_leaf,
        EntryRule::PayloadHash => leaf_hash(&statement.payload.0),
        EntryRule::ServiceRecord => {
            let mut canonical = heapless::Vec::<u8, 4096>::new();
            let json = Json::parse(record, &mut canonical).ok();
            let named = json.and_then(|json| json.get("statement_sha256")?.decode().ok());
            if named.and_then(Digest::from_hex) != Some(statement.statement) {
                return Err(ReceiptError::OtherStatement);
            }
            leaf_hash(record)
        }
    })
}

fn digest(cbor: &mut Decoder<'_>) -> Result<Digest, ReceiptError> {
    cbor.bytes()?.try_into().map(Digest).map_err(|_| ReceiptError::Proof)
}
